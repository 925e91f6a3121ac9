// Francis's LN1, LN2, LN3 and LN3m (form 1 to 4): the TMB peer of benchmarks/likelihoods.py.
// It takes the same short cuts as jaxcc: sigma is profiled out, and the cost is linear in the bins.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(ratios);  // log(observed / expected) / W, a year after another
  DATA_UPDATE(ratios);  // new data sets reuse the tape
  DATA_INTEGER(bins);
  DATA_INTEGER(form);
  PARAMETER_VECTOR(x);

  int years = ratios.size() / bins;
  Type a = form > 1 ? x(0) : Type(0), b = form == 3 ? x(1) : Type(0), psi = form == 4 ? x(1) : Type(0);
  vector<Type> first(bins), gain(bins), precision(bins), unit(bins);
  Type variance = 1, log_determinant = 0, ones = 1;
  precision(0) = unit(0) = 1;
  for (int t = 1; t < bins; t++) {
    Type second = t > 1 ? b : Type(0);
    Type noise = (1 - a * a) * (1 - second * second) / (1 + psi * (2 * a + psi));
    first(t) = a * (1 - second);
    gain(t) = psi * noise / variance;
    variance = noise * (1 + psi * (psi - gain(t)));
    precision(t) = 1 / variance;
    unit(t) = 1 - first(t) - second - gain(t) * unit(t - 1);
    ones += unit(t) * unit(t) * precision(t);
    log_determinant += log(variance);
  }

  Type distance = 0;
  for (int y = 0; y < years; y++) {
    int top = y * bins;
    Type error = ratios(top), squares = error * error, cross = error;
    for (int t = 1; t < bins; t++) {
      Type next = ratios(top + t);
      if (form > 1) next -= first(t) * ratios(top + t - 1);
      if (form == 3 && t > 1) next -= b * ratios(top + t - 2);
      if (form == 4) next -= gain(t) * error;
      error = next;
      Type weighted = error * precision(t);
      squares += error * weighted;
      cross += unit(t) * weighted;
    }
    distance += squares - cross * cross / ones;
  }
  Type freedom = years * (bins - 1);
  return Type(0.5) * (freedom * log(distance / freedom) + years * (log_determinant + log(ones)));
}
