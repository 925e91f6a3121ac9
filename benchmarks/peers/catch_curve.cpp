// Schnute and Haigh's case 4 with Dirichlet error: the TMB peer of benchmarks/bootstrap.py.
// It takes the same short cut as jaxcc, a geometric sum for the ages beyond the anomalies.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(log_y);
  DATA_UPDATE(log_y);   // new replicates reuse the tape
  DATA_IVECTOR(group);  // zero-based group of each explicit age, youngest first
  DATA_VECTOR(anomaly); // years past the first age
  DATA_INTEGER(ramp);   // years from the first age to full selectivity
  DATA_INTEGER(span);   // number of ages up to the last
  PARAMETER(Z);
  PARAMETER(beta_k);
  PARAMETER(alpha);
  PARAMETER_VECTOR(rho);
  PARAMETER(tau);
  PARAMETER(n);

  int groups = log_y.size(), ages = group.size();
  vector<Type> mass(groups);
  mass.setZero();
  Type survival = exp(-Z), alive = 1, decay = Type(-0.5) / (tau * tau);
  for (int a = 0; a < ages; a++) {
    Type recruits = 1;
    for (int h = 0; h < rho.size(); h++) {
      Type gap = Type(a) - anomaly(h);
      recruits += rho(h) * exp(decay * (gap * gap));
    }
    Type weight = alive * recruits;
    if (a < ramp) weight *= 1 - (1 - beta_k) * exp(alpha * Type(std::log(1.0 - double(a) / ramp)));
    mass(group(a)) += weight;
    alive *= survival;
  }
  mass(groups - 1) += (alive - exp(-Z * Type(span))) / (1 - survival);

  Type scale = n / mass.sum(), nll = -lgamma(n);
  for (int i = 0; i < groups; i++) {
    Type shape = scale * mass(i);
    nll += lgamma(shape) - (shape - 1) * log_y(i);
  }
  return nll;
}
