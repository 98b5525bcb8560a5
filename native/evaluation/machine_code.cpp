#include "evaluation/machine_code.hpp"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <climits>

#include "evaluation/assembler.hpp"

namespace pfm::evaluation {
namespace {

using Operand = Assembler::Operand;

constexpr int kNone = -1, kNever = INT_MAX;
constexpr std::size_t kMostInstructions = INT_MAX / sizeof(Vec) / 2;  // offsets have 32 bits
constexpr int kSoon = 12;  // steps; an operand that is needed again by then gets a register
// These come before the kernel's own constants.
enum FixedConstant { kOne, kSignBit, kAllButSignBit, kFixedConstants };

// A kernel in single-assignment form: step i makes value i, from the values a and b.
struct Step {
  enum Kind { kGiven, kCombine, kSquareRoot, kCall, kOutput, kPass, kInvoke, kTake } kind;
  int what;  // an opcode, an operation or routine to call, or a place to store to or load from
  int a = kNone, b = kNone;
  int a_again = kNever, b_again = kNever;  // the next steps that read them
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
      values[step.a].next_use = values[step.b].next_use = i;
    }
  }

  int add(Step step) {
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

  int add(const Instruction& instruction, const std::vector<int>& held) {
    const Operation operation = instruction.operation;
    if (operation == Operation::input) return add_given(Assembler::kInputs, instruction.a);
    if (operation == Operation::constant) {
      return add_given(Assembler::kConstants, kFixedConstants + instruction.a);
    }
    if (operation == Operation::take) return add({Step::kTake, instruction.a, kOne, kOne});
    if (operation == Operation::invoke) {
      return add({Step::kInvoke, kFirstRoutine + instruction.a, kOne, kOne});
    }
    const int a = held[instruction.a], b = held[instruction.b];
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
      out_.store(Operand::at(Assembler::kOutputs, step.what), in_register(step.a, kNone));
    } else if (step.kind == Step::kPass) {
      out_.store(Operand::at(Assembler::kInputs, step.what), in_register(step.a, kNone));
    } else if (step.kind == Step::kInvoke) {
      for (int reg = 0; reg < kRegisters; ++reg) evict(reg);
      out_.call_apply(step.what, calls_, calls_, calls_);
    } else if (step.kind == Step::kTake) {
      holder_[values_[i].reg = vacate(kNone, kNone)] = i;
      out_.load(values_[i].reg, Operand::at(Assembler::kInputs, step.what));
    } else {
      compute(i);
    }
    values_[step.a].next_use = step.a_again;
    values_[step.b].next_use = step.b_again;
    for (const int value : {step.a, step.b, i}) {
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
    const Operand second = b == kNone ? values_[step.b].place : Operand::in_register(b);
    const int to = step.a_again == kNever ? a : vacate(a, b);
    if (step.kind == Step::kSquareRoot) {
      out_.square_root(to, a);
    } else {
      out_.combine(static_cast<Assembler::Opcode>(step.what), to, a, second);
    }
    if (to == a) values_[step.a].reg = kNone;
    holder_[values_[i].reg = to] = i;
  }

  void call(int i) {
    const Step& step = steps_[i];
    for (const int operand : {step.a, step.b}) {
      Value& value = values_[operand];
      if (!value.is_in_memory || value.place.base != Assembler::kConstants) continue;
      in_register(operand, kNone);  // the callee reads whole vectors
      value.is_in_memory = false;
    }
    for (int reg = 0; reg < kRegisters; ++reg) evict(reg);
    give_slot(values_[i]);
    out_.call_apply(step.what, values_[step.a].place, values_[step.b].place, values_[i].place);
  }

  int in_register(int number, int kept) {
    Value& value = values_[number];
    if (value.reg == kNone) {
      holder_[value.reg = vacate(kept, kNone)] = number;
      out_.load(value.reg, value.place);
    }
    return value.reg;
  }

  int vacate(int kept, int also_kept) {
    int chosen = kNone, latest = -1;
    for (int reg = 0; reg < kRegisters; ++reg) {
      if (holder_[reg] == kNone) return reg;
      const int next_use = values_[holder_[reg]].next_use;
      if (next_use > latest && reg != kept && reg != also_kept) chosen = reg, latest = next_use;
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
  std::array<int, kRegisters> holder_;
  std::vector<int> free_slots_;
  int spills_ = 0;
};

}  // namespace

MachineCode::MachineCode(const Listing& listing)
    : constants_((kFixedConstants + listing.constants.size()) * Assembler::kConstantCopies) {
  if (listing.code.size() + listing.calls_at > kMostInstructions) return;
  std::vector<double> all{1.0, -0.0, 0.0};
  const std::int64_t mask = INT64_MAX;
  std::memcpy(&all[kAllButSignBit], &mask, sizeof mask);
  extend(all, listing.constants);
  double* to = constants_;
  for (const double constant : all) to = std::fill_n(to, Assembler::kConstantCopies, constant);

  Assembler assembler;
  assembler.prologue(constants_);
  spills_ = Emitter(Steps(listing), listing.calls_at, assembler).spills();
  assembler.epilogue();

  // The pages are never writable and executable at once.
  size_ = assembler.bytes().size();
  void* pages = mmap(nullptr, size_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (pages == MAP_FAILED) return;
  std::memcpy(pages, assembler.bytes().data(), size_);
  if (mprotect(pages, size_, PROT_READ | PROT_EXEC) == 0) {
    pages_ = pages;
  } else {
    munmap(pages, size_);
  }
}

MachineCode::~MachineCode() {
  if (pages_) munmap(pages_, size_);
}

}  // namespace pfm::evaluation
