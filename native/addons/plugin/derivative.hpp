// Forward or adjoint derivatives of a solver's outputs, from one factorisation at the solution.
#pragma once

#include <atomic>

#include "plugin/solver.hpp"

namespace pfm::plugin {

// Its inputs are the solver's, the solver's outputs, and the seeds.
class Derivative final : public casadi::FunctionInternal {
 public:
  static constexpr const char* kName = "FatropMuDerivative";

  Derivative(const std::string& name, const Solver& solver, bool is_adjoint, casadi_int directions,
             std::vector<std::string> inputs, std::vector<std::string> outputs);
  explicit Derivative(casadi::DeserializingStream& stream);
  ~Derivative() override { clear_mem(); }

  std::string class_name() const override { return kName; }
  std::string serialize_base_function() const override { return kName; }
  void serialize_body(casadi::SerializingStream& stream) const override;

  size_t get_n_in() override { return input_names_.size(); }
  size_t get_n_out() override { return output_names_.size(); }
  std::string get_name_in(casadi_int i) override { return input_names_[i]; }
  std::string get_name_out(casadi_int i) override { return output_names_[i]; }
  casadi::Sparsity get_sparsity_in(casadi_int i) override;
  casadi::Sparsity get_sparsity_out(casadi_int i) override;

  void init(const Dict& opts) override;
  void finalize() override;
  int eval(const double** arg, double** res, casadi_int* iw, double* w, void* mem) const override;

  // Second and higher derivatives are CasADi's own, which take a sparse QR factorisation.
  bool has_forward(casadi_int) const override { return true; }
  bool has_reverse(casadi_int) const override { return true; }
  Function get_forward(casadi_int count, const std::string& name,
                       const std::vector<std::string>& inputs,
                       const std::vector<std::string>& outputs, const Dict& opts) const override;
  Function get_reverse(casadi_int count, const std::string& name,
                       const std::vector<std::string>& inputs,
                       const std::vector<std::string>& outputs, const Dict& opts) const override;

 private:
  const Solver& solver() const { return static_cast<const Solver&>(*owner_.get()); }
  casadi::Sparsity like_input(casadi_int i, casadi_int copies) const;
  void find_one(pfm_object* engine, pfm_derivative& request, bool lacks_products,
                const double** seeds, double** results, casadi_int direction) const;
  Function as_graph() const;

  Function owner_;
  bool is_adjoint_ = false;
  casadi_int directions_ = 0;
  std::vector<std::string> input_names_, output_names_;
  mutable std::atomic<unsigned> flaws_told_{0};  // a bit for each
};

}  // namespace pfm::plugin
