// An interior-point method, set up for one arrangement of the stages: ours, or Fatrop's.
#pragma once

#include "ipm/loop.hpp"
#include "ipm/real_time.hpp"
#include "sensitivity/response.hpp"

namespace pfm::control {

// What all the drivers of one controller work with.
struct Surroundings {
  const ipm::Options& options;
  nlp::Monitor& monitor;
  evaluation::Source& source;
};

class LoopDriver;

class Driver {
 public:
  virtual void solve(pfm_solve& request) = 0;
  // Standard, dense, structured, -, sparse; or -1 for a stage without equalities.
  virtual int usual_lu_mode(int stage) const = 0;
  virtual LoopDriver* ours() { return nullptr; }
  virtual const char* fatrop_options() const { return ""; }

 protected:
  ~Driver() = default;
};

// Call system.prepare before anything else. The loop, the real-time iterations and the response
// each take their memory when they are first asked for.
class LoopDriver final : public Driver {
 public:
  LoopDriver(Arena& arena, const nlp::Instance& instance, const structure::LayoutView* layout,
             const pfm_method& method, Surroundings around)
      : model(arena, instance, around.source, around.monitor),
        system(model, layout, method, around.options),
        around_(around) {}

  void solve(pfm_solve& request) override {
    for (bool goes_on = loop().start(request); goes_on;) goes_on = loop_->advance();
    loop_->finish();
  }
  int usual_lu_mode(int stage) const override { return system.usual_lu_mode(stage); }
  LoopDriver* ours() override { return this; }

  ipm::Loop& loop() { return part(loop_); }
  sensitivity::Response& response() { return part(response_); }
  // The first horizon stands.
  ipm::RealTime& real_time(const ipm::Horizon& horizon) { return part(real_time_, horizon); }

  nlp::Model model;
  kkt::System system;

 private:
  template <typename Part, typename... More>
  Part& part(Part*& made, const More&... more) {
    if (!made)
      made = &model.arena().make<Part>(model, system, around_.monitor, around_.options, more...);
    return *made;
  }

  const Surroundings around_;
  ipm::Loop* loop_ = nullptr;
  sensitivity::Response* response_ = nullptr;
  ipm::RealTime* real_time_ = nullptr;
};

}  // namespace pfm::control
