#include "model/evaluator.hpp"

#include <cstring>
#include <exception>

namespace pfm::nlp {
namespace {

using CallOperator = int (*)(const void*, const double**, double**, long long*, double*);

void* (*python_thread)() = nullptr;
int (*ensure_gil)() = nullptr;
void (*release_gil)(int) = nullptr;

template <typename T>
void make_room(std::vector<T>& list, std::size_t size) {
  if (list.size() < size) list.resize(size);
}

}  // namespace

Evaluator::Evaluator(Arena& arena, const Functions& functions, double* memory, Monitor& monitor)
    : functions_(functions), memory_(memory), monitor_(monitor) {
  if (functions.program)
    runner_.emplace(arena, functions.kernels, memory, functions.memory_size,
                    static_cast<Host*>(this), monitor);
  for (const Call& call : functions.calls) {
    make_room(call_at_, call.event + 1);
    call_at_[call.event] = &call;
    make_room(arguments_, call.sz_arg);
    make_room(results_, call.sz_res);
    make_room(integers_, call.sz_iw);
    make_room(reals_, call.sz_w);
  }
}

bool Evaluator::run(int event) {
  if (event < length(call_at_) && call_at_[event]) return evaluate(*call_at_[event]) || !runner_;
  if (runner_) return runner_->run(event);
  return !functions_.calls.empty() || monitor_.call_back(event);
}

bool Evaluator::call_back(int event) { return evaluate(*call_at_.at(event)); }

// At an assertion, or an integrator that gave up, the line search steps back.
bool Evaluator::evaluate(const Call& call) {
  for (int i = 0; i < length(call.starts); ++i) arguments_[i] = memory_ + call.starts[i];
  results_[0] = memory_ + call.result;
  bool has_failed = true;
  const bool takes_gil = python_thread && python_thread();
  const int gil_state = takes_gil ? ensure_gil() : 0;
  try {
    has_failed = monitor_.is_aborted() || reinterpret_cast<CallOperator>(call.call)(
                                              call.function, arguments_.data(), results_.data(),
                                              integers_.data(), reals_.data());
  } catch (const std::exception& error) {
    // CasADi turns Ctrl-C into one of its own errors.
    if (std::strstr(error.what(), "KeyboardInterrupt")) monitor_.interrupt();
  }
  if (takes_gil) release_gil(gil_state);
  if (has_failed) std::fill_n(memory_ + call.result, call.result_size, NAN);
  if (call.failure >= 0) memory_[call.failure] = has_failed;
  return !has_failed;
}

}  // namespace pfm::nlp

void pfm_share_gil(void* this_thread, void* ensure, void* release) {
  using namespace pfm::nlp;
  ensure_gil = reinterpret_cast<decltype(ensure_gil)>(ensure);
  release_gil = reinterpret_cast<decltype(release_gil)>(release);
  python_thread = reinterpret_cast<decltype(python_thread)>(this_thread);
}

int32_t pfm_may_call_python() { return !pfm::nlp::python_thread || pfm::nlp::python_thread(); }
