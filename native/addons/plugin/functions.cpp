// What programs take from a solver besides its solutions.
#include "plugin/solver.hpp"

namespace pfm::plugin {
namespace {

struct Signature {
  std::vector<std::string> inputs, outputs;
  const char* option;  // in which the user may have given it
};

const std::map<std::string, Signature> kSignatures = {
    {"nlp_f", {{"x", "p"}, {"f"}, ""}},
    {"nlp_g", {{"x", "p"}, {"g"}, ""}},
    {"nlp_grad", {{"x", "p", "lam:f", "lam:g"}, {"f", "g", "grad:gamma:x", "grad:gamma:p"}, ""}},
    {"nlp_grad_f", {{"x", "p"}, {"f", "grad:f:x"}, "grad_f"}},
    {"nlp_jac_g", {{"x", "p"}, {"g", "jac:g:x"}, "jac_g"}},
    {"nlp_hess_l", {{"x", "p", "lam:f", "lam:g"}, {"triu:hess:gamma:x:x"}, "hess_lag"}}};

}  // namespace

std::vector<std::string> Solver::get_function() const {
  std::vector<std::string> names;
  for (const auto& [name, signature] : kSignatures) names.push_back(name);
  return names;
}

bool Solver::has_function(const std::string& name) const { return kSignatures.count(name) > 0; }

const Function& Solver::get_function(const std::string& name) const {
  casadi_assert(has_function(name), "No function '" + name + "' in " + name_ + ". It has " +
                                        casadi::str(get_function()) + ".");
  const Signature& signature = kSignatures.at(name);
  const std::lock_guard lock(functions_mutex_);
  Function& made = functions_[name];
  if (!made.is_null() || incache(name, made)) return made;
  const auto given = given_.find(signature.option);
  return made = given != given_.end() ? given->second.to_function()
                                      : oracle_.factory(name, signature.inputs, signature.outputs,
                                                        {{"gamma", {"f", "g"}}});
}

std::string Solver::generate_dependencies(const std::string& file, const Dict& opts) const {
  casadi::CodeGenerator generator(file, opts);
  generator.add(oracle_);
  for (const std::string& name : get_function()) generator.add(get_function(name));
  return generator.generate();
}

void Solver::codegen_declarations(casadi::CodeGenerator&) const {
  casadi_error(
      "CasADi cannot generate code for the solver fatrop_mu, which '" + name_ +
      "' is. Leave jit off in any Function that calls it: it runs as machine code already.");
}

}  // namespace pfm::plugin
