"""Write walleye.xlsx, the simulated workbook of the first tutorial. It needs openpyxl.

Z is 0.4 in every year, half the fish are selected at age 2.5, and log recruitment has an sd of 0.5.
"""

from pathlib import Path

import numpy as np
from openpyxl import Workbook
from openpyxl.styles import Font

Z, AGES = 0.4, np.arange(1, 26)
FISH = {2022: 310, 2023: 420, 2024: 365}
HEADER = ["Fish ID", "Year", "Sex", "Length (mm)", "Age", "Comments"]


def simulated_rows() -> list[list[object]]:
    """Return a row for each fish. A few have no age, and a few have the code 99."""
    rng = np.random.default_rng(1)
    strength = rng.lognormal(0, 0.5, len(AGES) + len(FISH))
    rows: list[list[object]] = []
    for i, (year, count) in enumerate(FISH.items()):
        caught = strength[i - AGES] * np.exp(-Z * AGES) / (1 + np.exp(-2.5 * (AGES - 2.5)))
        for number, age in enumerate(rng.choice(AGES, count, p=caught / caught.sum()), 1):
            length = round(680 * (1 - np.exp(-0.22 * (age + 0.6))) * rng.lognormal(0, 0.07))
            fates = [(int(age), None), (None, "otolith lost"), (99, "unreadable")]
            read, comment = fates[rng.choice(3, p=[0.975, 0.015, 0.01])]
            sex = str(rng.choice(["F", "M"]))
            rows.append([f"W{year % 100}-{number:03}", year, sex, length, read, comment])
    return rows


if __name__ == "__main__":
    book, rows = Workbook(), simulated_rows()
    sheet = book.active
    sheet.title = "Fish"
    mean = ["Mean", None, None, round(float(np.mean([row[3] for row in rows])), 1)]
    for row in (["Autumn gill-net survey of walleye (simulated)"], [], HEADER, *rows, [], mean):
        sheet.append(row)
    for cell in (*sheet[1], *sheet[3]):
        cell.font = Font(bold=True)
    for column in "ADF":
        sheet.column_dimensions[column].width = 14
    notes = book.create_sheet("Notes")
    notes.append(["These fish are simulated, and come from no real lake."])
    notes.append(["An age of 99 means that the otolith could not be read."])
    book.save(Path(__file__).with_name("walleye.xlsx"))
