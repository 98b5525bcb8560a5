// An NLP's functions, with all that set-up needs of them. Solves only read them, so threads share
// them.
#pragma once

#include <memory>

#include "model/program.hpp"
#include "model/terms.hpp"
#include "nlp/monitor.hpp"
#include "nlp/tables.hpp"
#include "pyfatrop_mu.h"
#include "structure/incidence.hpp"

namespace pfm::nlp {

struct Call : pfm_call {
  Ints starts;  // in place of `arguments`
};

class Functions : public Tables {
 public:
  // Throws std::invalid_argument if the description is inconsistent.
  Functions(const pfm_functions& given, std::shared_ptr<const evaluation::Program> code);

  // `kinds` are of the rows.
  std::shared_ptr<const Jacobian> jacobian_for(const Ints& kinds) const;

  const std::shared_ptr<const evaluation::Program> program;  // or null
  std::vector<Call> calls;
  structure::Incidence incidence;

 private:
  void read_jacobian(const pfm_terms& terms);
  void read_hessian(const pfm_terms& terms);
  void read_quasi_newton(const pfm_quasi_newton& given);
  std::shared_ptr<const Jacobian> jacobian_of(const Ints& entries) const;

  HeapArena arena_;
  evaluation::Sums jacobian_sums_;  // of the incidence's entries
  std::shared_ptr<const Jacobian> whole_jacobian_;
};

}  // namespace pfm::nlp
