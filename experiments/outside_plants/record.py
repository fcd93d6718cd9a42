"""The recorded regrets: a CSV file with a row for each plant, method, seed and setting."""

import pandas as pd

COLUMNS = ["plant", "method", "seed", "setting", "regret"]


class Record:
    """Every change is written at once, so an interrupted experiment keeps the runs that it finished."""

    def __init__(self, path):
        self.path = path

    def read(self):
        if not self.path.exists():
            return pd.DataFrame(columns=COLUMNS)
        return pd.read_csv(self.path, dtype={"setting": str}).fillna({"setting": ""})

    def of(self, plant, method):
        rows = self.read()
        return rows[(rows["plant"] == plant) & (rows["method"] == method)]

    def add(self, plant, method, seed, settings, regrets):
        new = pd.DataFrame(dict(zip(COLUMNS, (plant, method, seed, settings, regrets), strict=True)))
        self._change(lambda rows: pd.concat([rows, new]) if len(rows) else new)

    def forget(self, plant, method):
        self._change(lambda rows: rows[(rows["plant"] != plant) | (rows["method"] != method)])

    def _change(self, change):
        self.path.parent.mkdir(parents=True, exist_ok=True)
        rows = change(self.read()).drop_duplicates(COLUMNS[:4], keep="last")
        draft = self.path.with_suffix(".draft")
        rows.sort_values(COLUMNS[:3], kind="stable").to_csv(draft, index=False, float_format="%.5g")
        draft.replace(self.path)
