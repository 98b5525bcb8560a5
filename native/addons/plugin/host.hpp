// The plugin's way to Python, which sets solvers up and puts their outcomes into words, and to the
// native library, which solves. pyfatrop_mu/_plugin/host.py answers the questions.
#pragma once

#include <casadi/core/function.hpp>

#include "platform/platform.hpp"
#include "pyfatrop_mu.h"

namespace pfm::plugin {

using casadi::Dict;
using casadi::Function;

// Of the build that Python chose for this CPU.
struct Library {
  decltype(&pfm_engine_sibling) sibling;
  decltype(&pfm_engine_solve) solve;
  decltype(&pfm_engine_differentiate) differentiate;
  decltype(&pfm_destroy) destroy;
  decltype(&pfm_last_error) last_error;
  decltype(&pfm_may_call_python) may_call_python;
};
const Library& library();

// Python calls pfm_plugin_reply with the first argument before it returns.
using Answerer = void (*)(void* reply, const char* question);
void connect(const Library& functions, Answerer answerer);
void disconnect();
// Not while it shuts down, nor from a thread that would wait for the GIL for ever.
bool can_ask();

// Throws what Python raised. Addresses travel as integers.
Dict ask(const std::string& topic, casadi_int solver, Dict details = {});
void take_reply(void* reply, int outcome, const char* text);
Dict decode(const char* text);

inline casadi_int address_of(const void* pointer) {
  return reinterpret_cast<std::intptr_t>(pointer);
}
inline const pfm_object* object_at(const casadi::GenericType& address) {
  return reinterpret_cast<const pfm_object*>(static_cast<std::intptr_t>(address.to_int()));
}

// Siblings of one engine, for as many threads as use them at once. The last to come back goes out
// first, so a derivative usually finds the engine that has just solved.
class Engines {
 public:
  explicit Engines(const pfm_object* first) : original(first) {}
  Engines(const Engines&) = delete;
  ~Engines();

  class Loan {
   public:
    explicit Loan(Engines& from);
    Loan(const Loan&) = delete;
    ~Loan();
    operator pfm_object*() const { return engine_; }

   private:
    Engines& from_;
    pfm_object* engine_ = nullptr;
  };

  const pfm_object* const original;  // Python owns it

 private:
  std::vector<pfm_object*> idle_;
};

}  // namespace pfm::plugin
