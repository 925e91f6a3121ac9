"""From an ICES DATRAS exchange file, zipped as it was downloaded, to total mortality.

Download the HH, HL and CA records of one survey and quarter, then give the file and a species:

    python examples/datras_to_mortality.py Exchange.zip 164744
"""

import sys

import jaxcc

if len(sys.argv) != 3:
    sys.exit(__doc__)
path, species = sys.argv[1], {"SpecCode": sys.argv[2]}

lengths = jaxcc.LengthModel("poly(length, 7)").fit(path, where=species)
key = jaxcc.AgeLengthKey("length", plus_age=6).fit(path, where=species)
print(lengths.reading.notes[0], key.reading.notes[0], sep="\n")

# The numbers are raised to each haul's catch, so the variance must come from how hauls differ.
ages = jaxcc.age_composition(lengths, key, variance="sandwich")
print(ages.summary())

# One year's ages mix mortality with the strength of each year class, so take Z as a first look.
curve = jaxcc.Mortality(first_age=2).fit(ages).to_frame().iloc[0]
print(f"Z = {curve['Z']:.3f}, standard error {curve['Z_se']:.3f}")
