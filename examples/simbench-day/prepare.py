"""Write the grid and the day's profiles beside this file. Needs: pip install simbench"""

from pathlib import Path

import pandapower
import pandas
import simbench

HERE = Path(__file__).parent

net = simbench.get_simbench_net("1-LV-rural1--2-sw")
net.storage.in_service = False  # the file has the batteries at full power, day and night
pandapower.to_json(net, str(HERE / "rural.json"))

powers = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
year = pandas.DataFrame(
    {
        "time": net.profiles["load"].time,
        "sun": powers["sgen", "p_mw"].sum(axis=1) / net.sgen.p_mw.sum(),
        "load": powers["load", "p_mw"].sum(axis=1) / net.load.p_mw.sum(),
    }
)
sunniest = year.sun.groupby(year.time.str[:10]).sum().idxmax()
midnight = year.index[year.time == f"{sunniest} 00:00"][0]
year.loc[midnight : midnight + 96].round(5).to_csv(HERE / "day.csv", index=False)
print(f"Wrote rural.json, and day.csv for {sunniest}.")
