"""From haul samples to an age-length key, to an age composition, to total mortality.

The hauls are simulated, with Z = 0.5. For your own, give `fit` the paths of your files.
"""

import jaxcc

hauls = jaxcc.example_hauls()

lengths = jaxcc.LengthModel("poly(length, 7) * area").fit(hauls.lengths, unit="haul")
print(lengths, lengths.anova(), sep="\n")

key = jaxcc.AgeLengthKey("length + area", plus_age=8).fit(hauls.ages, unit="haul")
print("\nMay one key serve both areas?", key.pooling("area").iloc[-1:], sep="\n")

# The numbers caught in each area, which the measured fish are a sample of.
caught = {"north": 120_000, "south": 80_000}
ages = jaxcc.age_composition(lengths, key, weights=caught)
print("\nAge composition", ages.summary(), sep="\n")

# The fit takes the composition's effective sample size, which holds both samples' errors.
curve = jaxcc.Mortality(first_age=1).fit(ages).to_frame().iloc[0]
print(f"\nZ = {curve['Z']:.3f}, standard error {curve['Z_se']:.3f}")
