#include "emitter/machine_code.hpp"

#include <algorithm>
#include <array>
#include <climits>

#include "emitter/assembler.hpp"
#include "heap/lists.hpp"
#include "platform/platform.hpp"

namespace pfm::evaluation {
namespace {

using Operand = Assembler::Operand;

constexpr int kNone = -1, kNever = INT_MAX;
constexpr std::size_t kMostInstructions = INT_MAX / sizeof(Vec) / 2;  // offsets have 32 bits
constexpr int kSoon = 12;  // steps; an operand that is needed again by then gets a register
constexpr int kCosinePlace = offsetof(Context, cosine) / sizeof(Vec);
// These come before the kernel's own constants.
enum FixedConstant { kOne, kSignBit, kAllButSignBit, kZero, kFixedConstants };

// A kernel in single-assignment form: step i makes value i, from the values a, b and c.
struct Step {
  enum Kind {
    kGiven,
    kCombine,
    kFuse,
    kSelect,
    kSquareRoot,
    kCall,
    kOutput,
    kPass,
    kInvoke,
    kTake,
    kCosine
  } kind;
  int what;  // an opcode, an operation or routine to call, or a place to store to or load from
  int a = kNone, b = kNone, c = kNone;
  int a_again = kNever, b_again = kNever, c_again = kNever;  // the next steps that read them
};

struct Value {
  int next_use = kNever, reg = kNone;
  bool is_in_memory = false;
  Operand place{};
};

struct Steps {
  explicit Steps(const Listing& listing) {
    steps.reserve(kFixedConstants + listing.code.size());
    values.reserve(steps.capacity());
    for (int i = 0; i < kFixedConstants; ++i) add_given(Assembler::kConstants, i);
    std::vector<int> held(listing.registers, kOne);
    for (const Instruction& instruction : listing.code) {
      const int made = add(instruction, held);
      const Step::Kind kind = steps[made].kind;
      if (kind != Step::kOutput && kind != Step::kPass && kind != Step::kInvoke) {
        held[instruction.result] = made;
      }
    }
    for (int i = static_cast<int>(steps.size()) - 1; i >= 0; --i) {
      Step& step = steps[i];
      if (step.kind == Step::kGiven) continue;
      step.a_again = values[step.a].next_use;
      step.b_again = values[step.b].next_use;
      step.c_again = values[step.c].next_use;
      values[step.a].next_use = values[step.b].next_use = values[step.c].next_use = i;
    }
  }

  int add(Step step) {
    if (step.c == kNone) step.c = step.a;
    steps.push_back(step);
    values.emplace_back();
    return static_cast<int>(steps.size()) - 1;
  }

  int add_given(Assembler::Base base, int index) {
    const int made = add({Step::kGiven, 0});
    values[made].is_in_memory = true;
    values[made].place = Operand::at(base, index);
    return made;
  }

  int where_nonzero(int condition, int value) {
    return add({Step::kSelect, Assembler::kUnequal, condition, kZero, value});
  }

  int add(const Instruction& instruction, const std::vector<int>& held) {
    const Operation operation = instruction.operation;
    if (operation == Operation::input) return add_given(Assembler::kInputs, instruction.a);
    if (operation == Operation::kept) return add_given(Assembler::kOutputs, instruction.a);
    if (operation == Operation::cosine) return add({Step::kCosine, 0, kOne, kOne});
    if (operation == Operation::constant) {
      return add_given(Assembler::kConstants, kFixedConstants + instruction.a);
    }
    if (operation == Operation::take) return add({Step::kTake, instruction.a, kOne, kOne});
    if (operation == Operation::invoke) {
      return add({Step::kInvoke, kFirstRoutine + instruction.a, kOne, kOne});
    }
    const int a = held[instruction.a], b = held[instruction.b], c = held[instruction.c];
    // clang-format off
    switch (operation) {
      case Operation::assign: return a;
      case Operation::output: return add({Step::kOutput, instruction.result, a, a});
      case Operation::pass: return add({Step::kPass, instruction.result, a, a});
      case Operation::add: return add({Step::kCombine, Assembler::kAdd, a, b});
      case Operation::sub: return add({Step::kCombine, Assembler::kSub, a, b});
      case Operation::mul: return add({Step::kCombine, Assembler::kMul, a, b});
      case Operation::div: return add({Step::kCombine, Assembler::kDiv, a, b});
      case Operation::sq: return add({Step::kCombine, Assembler::kMul, a, a});
      case Operation::twice: return add({Step::kCombine, Assembler::kAdd, a, a});
      case Operation::inv: return add({Step::kCombine, Assembler::kDiv, kOne, a});
      case Operation::neg: return add({Step::kCombine, Assembler::kXor, a, kSignBit});
      case Operation::fabs: return add({Step::kCombine, Assembler::kAnd, a, kAllButSignBit});
      case Operation::sqrt: return add({Step::kSquareRoot, 0, a, a});
      case Operation::mul_add: return add({Step::kFuse, Assembler::kMulAdd, a, b, c});
      case Operation::mul_sub: return add({Step::kFuse, Assembler::kMulSub, a, b, c});
      case Operation::sub_mul: return add({Step::kFuse, Assembler::kSubMul, a, b, c});
      case Operation::lt: return add({Step::kSelect, Assembler::kLess, a, b, kOne});
      case Operation::le: return add({Step::kSelect, Assembler::kAtMost, a, b, kOne});
      case Operation::eq: return add({Step::kSelect, Assembler::kEqual, a, b, kOne});
      case Operation::ne: return add({Step::kSelect, Assembler::kUnequal, a, b, kOne});
      case Operation::logic_not: return add({Step::kSelect, Assembler::kEqual, a, kZero, kOne});
      case Operation::logic_and: return where_nonzero(a, where_nonzero(b, kOne));
      case Operation::logic_or: return where_nonzero(add({Step::kCombine, Assembler::kOr, a, b}), kOne);
      case Operation::if_else_zero: return where_nonzero(a, b);
      default: return add({Step::kCall, static_cast<int>(operation), a, b});
    }
    // clang-format on
  }

  std::vector<Step> steps;
  std::vector<Value> values;
};

// When registers run out, the value whose next use is furthest away leaves (Belady's rule).
class Emitter {
 public:
  Emitter(Steps all, int calls_at, Assembler& assembler)
      : steps_(std::move(all.steps)),
        values_(std::move(all.values)),
        calls_(Operand::at(Assembler::kInputs, calls_at)),
        out_(assembler) {
    holder_.fill(kNone);
    for (int i = 0; i < static_cast<int>(steps_.size()); ++i) {
      if (steps_[i].kind != Step::kGiven) emit(i);
    }
  }

  int spills() const { return spills_; }

 private:
  void emit(int i) {
    Step& step = steps_[i];
    if (step.kind == Step::kCall) {
      call(i);
    } else if (step.kind == Step::kOutput) {
      out_.store(Operand::at(Assembler::kOutputs, step.what), in_register(step.a));
    } else if (step.kind == Step::kPass) {
      out_.store(Operand::at(Assembler::kInputs, step.what), in_register(step.a));
    } else if (step.kind == Step::kInvoke) {
      for (int reg = 0; reg < Assembler::kUsableRegisters; ++reg) evict(reg);
      out_.call_apply(step.what, calls_, calls_, calls_);
    } else if (step.kind == Step::kTake || step.kind == Step::kCosine) {
      holder_[values_[i].reg = vacate()] = i;
      out_.load(values_[i].reg, step.kind == Step::kTake
                                    ? Operand::at(Assembler::kInputs, step.what)
                                    : Operand::at(Assembler::kContext, kCosinePlace));
    } else if (step.kind == Step::kFuse) {
      fuse(i);
    } else if (step.kind == Step::kSelect) {
      const int a = in_register(step.a), c = in_register(step.c, a);
      const int to = vacate(a, c, values_[step.b].reg);
      out_.select(static_cast<Assembler::Comparison>(step.what), to, a, operand(step.b), c);
      holder_[values_[i].reg = to] = i;
    } else {
      compute(i);
    }
    values_[step.a].next_use = step.a_again;
    values_[step.b].next_use = step.b_again;
    values_[step.c].next_use = step.c_again;
    for (const int value : {step.a, step.b, step.c, i}) {
      if (values_[value].next_use == kNever) release(value);
    }
  }

  void compute(int i) {
    Step& step = steps_[i];
    const bool commutes = step.what == Assembler::kAdd || step.what == Assembler::kMul;
    if (commutes && values_[step.a].reg == kNone && values_[step.b].reg != kNone) {
      std::swap(step.a, step.b);
      std::swap(step.a_again, step.b_again);
    }
    const int a = in_register(step.a, values_[step.b].reg);
    if (step.b_again - i <= kSoon) in_register(step.b, a);
    const int b = values_[step.b].reg;
    const Operand second = operand(step.b);
    const int to = step.a_again == kNever ? a : vacate(a, b);
    if (step.kind == Step::kSquareRoot) {
      out_.square_root(to, a);
    } else {
      out_.combine(static_cast<Assembler::Opcode>(step.what), to, a, second);
    }
    if (to == a) values_[step.a].reg = kNone;
    holder_[values_[i].reg = to] = i;
  }

  // The result takes the register of an operand that is not needed again, if there is one.
  void fuse(int i) {
    Step& step = steps_[i];
    const auto rank = [&](int value, int again) {
      return values_[value].reg == kNone ? 0 : again == kNever ? 2 : 1;
    };
    if (rank(step.b, step.b_again) > rank(step.a, step.a_again)) {
      std::swap(step.a, step.b);
      std::swap(step.a_again, step.b_again);
    }
    const auto kind = static_cast<Assembler::Fused>(step.what);
    const int a = in_register(step.a, values_[step.b].reg, values_[step.c].reg);
    if (step.b_again - i <= kSoon) in_register(step.b, a, values_[step.c].reg);
    const int b = values_[step.b].reg;
    int to = a;
    if (step.a_again == kNever && b != kNone) {
      out_.fuse(kind, Assembler::kAddsSecond, to, b, operand(step.c));
    } else if (step.a_again == kNever) {
      const int c = in_register(step.c, a);
      out_.fuse(kind, Assembler::kAddsFirst, to, c, operand(step.b));
    } else {
      if (rank(step.c, step.c_again) == 2) {
        to = values_[step.c].reg;
      } else {
        to = vacate(a, b, values_[step.c].reg);
        out_.load(to, operand(step.c));
      }
      out_.fuse(kind, Assembler::kAddsResult, to, a, operand(step.b));
    }
    if (holder_[to] != kNone) values_[holder_[to]].reg = kNone;
    holder_[values_[i].reg = to] = i;
  }

  Operand operand(int number) const {
    const Value& value = values_[number];
    return value.reg == kNone ? value.place : Operand::in_register(value.reg);
  }

  void call(int i) {
    const Step& step = steps_[i];
    for (const int operand : {step.a, step.b}) {
      Value& value = values_[operand];
      if (!value.is_in_memory || value.place.base != Assembler::kConstants) continue;
      in_register(operand);  // the callee reads whole vectors
      value.is_in_memory = false;
    }
    for (int reg = 0; reg < Assembler::kUsableRegisters; ++reg) evict(reg);
    give_slot(values_[i]);
    out_.call_apply(step.what, values_[step.a].place, values_[step.b].place, values_[i].place);
  }

  int in_register(int number, int kept = kNone, int also_kept = kNone) {
    Value& value = values_[number];
    if (value.reg == kNone) {
      holder_[value.reg = vacate(kept, also_kept)] = number;
      out_.load(value.reg, value.place);
    }
    return value.reg;
  }

  int vacate(int first_kept = kNone, int second_kept = kNone, int third_kept = kNone) {
    int chosen = kNone, latest = -1;
    for (int reg = 0; reg < Assembler::kUsableRegisters; ++reg) {
      if (holder_[reg] == kNone) return reg;
      const int next_use = values_[holder_[reg]].next_use;
      const bool is_kept = reg == first_kept || reg == second_kept || reg == third_kept;
      if (next_use > latest && !is_kept) chosen = reg, latest = next_use;
    }
    evict(chosen);
    return chosen;
  }

  void evict(int reg) {
    if (holder_[reg] == kNone) return;
    Value& value = values_[holder_[reg]];
    if (!value.is_in_memory) {
      give_slot(value);
      out_.store(value.place, reg);
    }
    holder_[reg] = value.reg = kNone;
  }

  void give_slot(Value& value) {
    if (free_slots_.empty()) free_slots_.push_back(spills_++);
    value.place = Operand::at(Assembler::kSpills, free_slots_.back());
    value.is_in_memory = true;
    free_slots_.pop_back();
  }

  void release(int number) {
    Value& value = values_[number];
    if (value.reg != kNone) holder_[value.reg] = kNone;
    if (value.is_in_memory && value.place.base == Assembler::kSpills) {
      free_slots_.push_back(value.place.index);
    }
    value = {};
  }

  std::vector<Step> steps_;
  std::vector<Value> values_;
  const Operand calls_;
  Assembler& out_;
  std::array<int, Assembler::kUsableRegisters> holder_;
  std::vector<int> free_slots_;
  int spills_ = 0;
};

}  // namespace

MachineCode::MachineCode(const Listing& listing)
    : constants_((kFixedConstants + listing.constants.size()) * Assembler::kConstantCopies) {
  if (std::size_t{1} * listing.code.size() + listing.calls_at + listing.outputs > kMostInstructions)
    return;
  std::vector<double> all{1.0, -0.0, 0.0, 0.0};
  const std::int64_t mask = INT64_MAX;
  std::memcpy(&all[kAllButSignBit], &mask, sizeof mask);
  extend(all, listing.constants);
  double* to = constants_.data();
  for (const double constant : all) to = std::fill_n(to, Assembler::kConstantCopies, constant);

  Assembler assembler;
  assembler.prologue(constants_.data());
  spills_ = Emitter(Steps(listing), listing.calls_at, assembler).spills();
  assembler.epilogue();

  size_ = assembler.bytes().size();
  pages_ = platform::make_executable(assembler.bytes().data(), size_);
}

MachineCode::~MachineCode() {
  if (pages_) platform::release_executable(pages_, size_);
}

}  // namespace pfm::evaluation
