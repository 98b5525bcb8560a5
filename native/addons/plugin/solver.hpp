// A casadi::Nlpsol that solves with our engines.
#pragma once

#include <atomic>
#include <casadi/core/nlpsol_impl.hpp>
#include <optional>

#include "plugin/host.hpp"

namespace pfm::plugin {

class Solver final : public casadi::Nlpsol {
 public:
  // `role` is the name under which CasADi found the plugin.
  Solver(const std::string& name, const Function& oracle, std::string role);
  explicit Solver(casadi::DeserializingStream& stream);
  ~Solver() override;

  static casadi::Options options;
  const casadi::Options& get_options() const override { return options; }
  const char* plugin_name() const override { return "fatrop_mu"; }
  std::string class_name() const override { return "FatropMuInterface"; }

  void init(const Dict& opts) override;
  void finalize() override;
  void* alloc_mem() const override;
  int init_mem(void* mem) const override;
  void free_mem(void* mem) const override;
  int solve(void* mem) const override;
  Dict get_stats(void* mem) const override;
  void serialize_body(casadi::SerializingStream& stream) const override;

  // The functions that Ipopt's plugin has. Each is made when it is first asked for.
  std::vector<std::string> get_function() const override;
  const Function& get_function(const std::string& name) const override;
  bool has_function(const std::string& name) const override;
  std::string generate_dependencies(const std::string& file, const Dict& opts) const override;
  void codegen_declarations(casadi::CodeGenerator& generator) const override;

  Function get_forward(casadi_int count, const std::string& name,
                       const std::vector<std::string>& inputs,
                       const std::vector<std::string>& outputs, const Dict& opts) const override;
  Function get_reverse(casadi_int count, const std::string& name,
                       const std::vector<std::string>& inputs,
                       const std::vector<std::string>& outputs, const Dict& opts) const override;

  // What derivatives need. Python sets it up at the first request.
  struct Differentiable {
    std::shared_ptr<Engines> engines;
    const pfm_object* products;
    double mu;
  };
  Differentiable differentiable() const;
  bool maximises() const { return maximises_; }
  casadi_int number() const { return number_; }

 private:
  struct Memory;

  std::shared_ptr<Engines> current_engines() const;
  // Takes the engine, and what is to be verified, from Python's answer.
  void trust(const Dict& answer) const;
  void start(Memory& memory) const;
  void run(Memory& memory, Engines& engines) const;
  static int32_t answer(int32_t event);
  bool report_iteration(Memory& memory) const;
  void publish(Memory& memory) const;
  bool call_user(Memory& memory) const;
  void keep_outcome(Memory& memory) const;
  Dict describe(const Memory& memory) const;

  std::string role_;
  Dict given_;              // the options
  casadi_int number_ = -1;  // by which Python knows this solver
  double max_wall_time_ = 0;
  bool warm_start_ = false, prints_ = false, is_watched_ = false, finds_lam_p_ = false;
  bool maximises_ = false;

  // A check replaces these if it hands a part of the model to CasADi.
  mutable std::shared_ptr<Engines> engines_;
  mutable std::optional<Differentiable> differentiable_;
  mutable std::atomic<bool> verifies_{false}, is_check_due_{false};

  mutable std::mutex functions_mutex_;
  mutable std::map<std::string, Function> functions_;
};

}  // namespace pfm::plugin
