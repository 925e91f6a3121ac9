// The lognormal age-structured model with random-walk recruits, written for speed: every density
// is a chain of univariate normals, so the tape is short and the states' Hessian sparse.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(log_y);
  DATA_UPDATE(log_y);  // new data need no new tape
  // For each datum: year, series, age, the last age that it sums, and its q and sd in theta.
  DATA_IMATRIX(about);
  DATA_IMATRIX(between);  // by series and age: its correlation with the age before, or -1
  DATA_VECTOR(timing);
  DATA_MATRIX(M);
  DATA_MATRIX(mature_weight);
  DATA_MATRIX(F_before);
  DATA_MATRIX(M_before);
  DATA_IVECTOR(group);
  DATA_IVECTOR(step_sd);
  DATA_IVECTOR(process_sd);
  DATA_IVECTOR(fbar_ages);
  DATA_INTEGER(rho);
  PARAMETER_VECTOR(theta);
  PARAMETER_MATRIX(states);  // log N and then log F, with a column for each year

  int years = M.rows(), ages = M.cols(), groups = step_sd.size();
  vector<Type> scale = exp(theta), inverse = exp(-theta), correlation = tanh(theta);
  Type nll = 0;
  int terms = 0;
  auto add = [&](Type z, Type log_sd) { nll += 0.5 * z * z + log_sd; terms++; };

  matrix<Type> F(years, ages), Z(years, ages);
  for (int t = 0; t < years; t++)
    for (int a = 0; a < ages; a++) {
      F(t, a) = exp(states(ages + group(a), t));
      Z(t, a) = F(t, a) + M(t, a);
    }

  Type r = rho < 0 ? Type(0) : correlation(rho);
  Type log_rest = 0.5 * log(1 - r * r), by_rest = exp(-log_rest);
  for (int t = 1; t < years; t++) {
    Type before = 0;
    for (int g = 0; g < groups; g++) {
      Type z = (states(ages + g, t) - states(ages + g, t - 1)) * inverse(step_sd(g));
      if (g == 0 || rho < 0) add(z, theta(step_sd(g)));
      else add((z - r * before) * by_rest, theta(step_sd(g)) + log_rest);
      before = z;
    }
    for (int a = 0; a < ages; a++) {
      Type mean = a == 0 ? states(0, t - 1) : states(a - 1, t - 1) - Z(t - 1, a - 1);
      if (a == ages - 1) mean = log(exp(mean) + exp(states(a, t - 1) - Z(t - 1, a)));
      add((states(a, t) - mean) * inverse(process_sd(a)), theta(process_sd(a)));
    }
  }

  Type before = 0;
  for (int i = 0; i < log_y.size(); i++) {
    int t = about(i, 0), s = about(i, 1), a = about(i, 2), last = about(i, 3), sd = about(i, 5);
    Type mean = states(a, t);
    if (s == 0) {
      mean += states(ages + group(a), t) + log((1 - exp(-Z(t, a))) / Z(t, a));
    } else if (last == a) {
      mean += theta(about(i, 4)) - timing(s) * Z(t, a);
    } else {
      Type total = 0;
      for (int b = a; b <= last; b++) total += exp(states(b, t) - timing(s) * Z(t, b));
      mean = theta(about(i, 4)) + log(total);
    }
    Type z = (log_y(i) - mean) * inverse(sd);
    if (i > 0 && about(i - 1, 0) == t && about(i - 1, 1) == s && between(s, a) >= 0) {
      Type c = 1;
      for (int b = about(i - 1, 2) + 1; b <= a; b++) c *= correlation(between(s, b));
      add((z - c * before) / sqrt(1 - c * c), theta(sd) + 0.5 * log(1 - c * c));
    } else {
      add(z, theta(sd));
    }
    before = z;
  }

  vector<Type> log_ssb(years), log_fbar(years), log_recruits = states.row(0);
  for (int t = 0; t < years; t++) {
    Type ssb = 0, total = 0;
    for (int a = 0; a < ages; a++)
      ssb += mature_weight(t, a) *
             exp(states(a, t) - F_before(t, a) * F(t, a) - M_before(t, a) * M(t, a));
    for (int a = fbar_ages(0); a <= fbar_ages(1); a++) total += F(t, a);
    log_ssb(t) = log(ssb);
    log_fbar(t) = log(total / (fbar_ages(1) - fbar_ages(0) + 1));
  }
  ADREPORT(log_ssb);
  ADREPORT(log_fbar);
  ADREPORT(log_recruits);
  return nll + Type(0.5 * terms * std::log(2 * M_PI));
}
