#include "plugin/host.hpp"

#include <atomic>
#include <casadi/core/serializer.hpp>

namespace pfm::plugin {
namespace {

enum Outcome { kInterrupted, kFailed, kAnswered };

// Ctrl-C can strike before Python gets to reply.
struct Reply {
  int outcome = kInterrupted;
  std::string text;
};

Library native{};
std::atomic<Answerer> python{nullptr};

}  // namespace

const Library& library() { return native; }

void connect(const Library& functions, Answerer answerer) {
  native = functions;
  python = answerer;
}

void disconnect() { python = nullptr; }
bool can_ask() { return python != nullptr && native.may_call_python(); }

Dict decode(const char* text) {
  return casadi::StringDeserializer(text).unpack_generictype().as_dict();
}

Dict ask(const std::string& topic, casadi_int solver, Dict details) {
  const Answerer answerer = python;
  casadi_assert(answerer, "fatrop_mu cannot do this while Python shuts down.");
  casadi_assert(native.may_call_python(),
                "fatrop_mu needs Python here, which this build of CasADi keeps from its threads. "
                "Make the same call without threads.");
  details["topic"] = topic;
  details["solver"] = solver;
  casadi::StringSerializer question;
  question.pack(casadi::GenericType(details));
  Reply reply;
  answerer(&reply, question.encode().c_str());
  if (reply.outcome == kInterrupted) throw casadi::KeyboardInterruptException();
  if (reply.outcome == kFailed) throw casadi::CasadiException(reply.text);
  return decode(reply.text.c_str());
}

void take_reply(void* reply, int outcome, const char* text) {
  *static_cast<Reply*>(reply) = {outcome, text};
}

Engines::~Engines() {
  for (pfm_object* engine : idle_) native.destroy(engine);
}

Engines::Loan::Loan(Engines& from) : from_(from) {
  const std::lock_guard lock(platform::library_mutex);
  if (from.idle_.empty()) {
    engine_ = native.sibling(from.original);
    casadi_assert(engine_, native.last_error());
  } else {
    engine_ = from.idle_.back();
    from.idle_.pop_back();
  }
}

Engines::Loan::~Loan() {
  const std::lock_guard lock(platform::library_mutex);
  from_.idle_.push_back(engine_);
}

}  // namespace pfm::plugin
