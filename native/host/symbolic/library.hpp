// What a graph can call, and the library that owns it all while a model is set up.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <unordered_map>

#include "model/program.hpp"
#include "pyfatrop_mu.h"
#include "symbolic/graph.hpp"

namespace pfm::symbolic {

class Writer;
using evaluation::Program;

// Takes and gives flat vectors.
class Callee {
 public:
  Callee(int arguments, int results)
      : inputs(arguments), outputs(results), size(arguments + results) {}
  virtual ~Callee() = default;

  // Adds a call to the writer's graph, or what it stands for. The default leaves it a call.
  virtual void write(Writer& writer, Span<int> arguments, int* results) const;
  void add_uses(const Callee& other, int count);

  const int inputs, outputs;
  int id = kNone;  // above those of the callees that it uses
  double size;     // in nodes, when written out
  bool passes_derivatives = true;
  bool reads_given_table = false;  // one that is an argument, at an index that is computed
  bool has_kinks = false;
  std::vector<std::pair<const Callee*, int>> uses;
};

// The only calls that are left in a kernel. Its routine is made when it is first needed.
class Primitive : public Callee {
 public:
  using Maker = std::function<evaluation::RoutinePointer(Program&)>;
  Primitive(int arguments, int results, Maker maker)
      : Callee(arguments, results), maker_(std::move(maker)) {
    passes_derivatives = false;
  }
  int routine(Program& program) const;

 private:
  const Maker maker_;
  mutable int routine_ = kNone;
};

// A sparse matrix. Entry e is weight[e] times a result of the callee, or times 1 at kNone.
struct Partials {
  const Callee* callee = nullptr;
  Ints row, col, result;
  Reals weight;
  Ints is_guarded;  // whether an entry's zero may stand for a branch that is not taken

  // Entry e is result e.
  void take_results_in_order(bool are_guarded);
};

// Has routines for its derivatives by the arguments that are active, to which it is specialised.
class Smooth : public Primitive {
 public:
  Smooth(int arguments, int results, Maker maker)
      : Primitive(arguments, results, std::move(maker)) {
    passes_derivatives = true;
  }
  const Partials& jacobian() const;
  enum Use { kUnused, kUsed, kGuarded };
  // One triangle. Its callee also takes a weight for each result, which has one of those uses.
  const Partials& hessian(const Ints& weight_uses) const;

 private:
  virtual Partials make_jacobian() const = 0;
  virtual Partials make_hessian(const Ints& weight_uses) const = 0;

  mutable std::optional<Partials> jacobian_;
  mutable std::map<Ints, Partials> hessians_;
};

// Thrown if something that CasADi evaluates has no second derivatives.
struct NoHessian {};

class Library {
 public:
  Library(pfm_callback callback, bool may_emit, bool is_for_export)
      : program(std::make_shared<Program>(may_emit, is_for_export)), callback_(callback) {}

  template <typename Kind, typename... Arguments>
  Kind& make(Arguments&&... arguments) {
    auto made = std::make_unique<Kind>(std::forward<Arguments>(arguments)...);
    Kind& callee = *made;
    callee.id = length(callees_);
    callees_.push_back(std::move(made));
    return callee;
  }
  const Callee& callee(int id) const { return *callees_.at(id); }
  // One callee for each key. A key starts with one of these.
  enum Key { kSpecialised, kArray, kLookup, kSelection, kMatrix, kConstantMatrix };
  const Callee& cached(const Ints& key, const std::function<const Callee&()>& make_it);
  // The one Kind(*this, arguments...) that stands for a callee with these active inputs.
  template <typename Kind, typename... Arguments>
  const Callee& specialised(const Callee& general, const Ints& is_active,
                            const Arguments&... arguments) {
    Ints key{kSpecialised, general.id};
    extend(key, is_active);
    return cached(key, [&]() -> const Callee& { return make<Kind>(*this, arguments...); });
  }

  // Returns where the numbers start in the program's tables.
  int store_table(Span<double> values);
  double table_entry(double place) const;

  int lanes() const { return program->lanes; }

  // Both throw if the caller wants to stop.
  void poll() { call_back(PFM_POLL); }
  void call_back(int event);

  const std::shared_ptr<Program> program;

  // A question to the host about what it evaluates, and the answer; see PFM_DERIVE.
  Ints question;
  std::optional<Partials> answer;
  int foreign_routines = 0, exchange_size = 0;
  bool has_guards = false;  // whether any function has an if_else_zero, or may hide one

 private:
  const pfm_callback callback_;
  std::vector<std::unique_ptr<Callee>> callees_;
  std::unordered_map<Ints, const Callee*, HashOfInts> cache_;
  std::unordered_multimap<std::uint64_t, int> tables_;
};

// Two integers a number, for a key.
void add_bits(Span<double> values, Ints& key);

}  // namespace pfm::symbolic
