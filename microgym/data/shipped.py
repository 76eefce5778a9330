"""The scenarios that come with the package."""

from pathlib import Path

FOLDER = Path(__file__).parent / "scenarios"

# Scenario name, which is also its file's stem: environment id.
BUNDLED = {
    "community": "microgym/Community-v0",
    "islanded": "microgym/Islanded-v0",
    "dc-cluster": "microgym/DCCluster-v0",
    "dc-cluster-30": "microgym/DCCluster30-v0",
    "reserve": "microgym/Reserve-v0",
    "demand-response": "microgym/DemandResponse-v0",
    "demand-response-33": "microgym/DemandResponse33-v0",
    "charging": "microgym/Charging-v0",
}
# Their data is fetched on first use.
DOWNLOADED = {
    "solar-home": "microgym/SolarHome-v0",
    "rye": "microgym/Rye-v0",
    "district": "microgym/District-v0",
}
SHIPPED = BUNDLED | DOWNLOADED
MAIN_SCENARIOS = ("community", "islanded", "dc-cluster", "reserve", "demand-response")
