// NEON has no operands in memory, so those pass through the last two vector registers.
#include "emitter/assembler.hpp"

namespace pfm::evaluation {
namespace {

constexpr int kLoaded = Assembler::kUsableRegisters, kSum = kLoaded + 1;  // vector registers
constexpr int kOffset = 9, kLink = 30, kStack = 31;                       // general ones
constexpr int kFrame = 112;                                               // bytes

// On two doubles, or on all bits.
constexpr std::uint32_t kFadd = 0x4e60d400, kFsub = 0x4ee0d400, kFmul = 0x6e60dc00,
                        kFdiv = 0x6e60fc00, kFmla = 0x4e60cc00, kFmls = 0x4ee0cc00,
                        kFneg = 0x6ee0f800, kFsqrt = 0x6ee1f800, kFcmeq = 0x4e60e400,
                        kFcmge = 0x6e60e400, kFcmgt = 0x6ee0e400, kVand = 0x4e201c00,
                        kVbic = 0x4e601c00, kVorr = 0x4ea01c00, kVeor = 0x6e201c00;
// On general registers.
constexpr std::uint32_t kOrr = 0xaa000000, kAddRegisters = 0x8b000000, kZeroRegister = 31;

// x19 to x23 keep their values across calls.
int register_of(Assembler::Base base) {
  return base == Assembler::kInputs ? 19 : base == Assembler::kOutputs ? 20 : 8 + base;
}

// The pairs that a kernel must save: x19 to x23 with the link, and the low halves of v8 to v15.
template <typename Put>
void transfer_saved(bool loads, Put put) {
  int slot = 0;
  const auto pair = [&](std::uint32_t opcode, int first, int second) {
    put(opcode | loads << 22 | slot << 15 | second << 10 | kStack << 5 | first);
    slot += 2;
  };
  for (const int first : {19, 21, 23}) pair(0xa9000000, first, first == 23 ? kLink : first + 1);
  for (const int first : {8, 10, 12, 14}) pair(0x6d000000, first, first + 1);
}

}  // namespace

void Assembler::set(int reg, std::uint64_t value) {
  put(0xd2800000 | (value & 0xffff) << 5 | reg);  // movz, and then movk
  for (int part = 1; part < 4; ++part) {
    if (const std::uint32_t bits = value >> 16 * part & 0xffff)
      put(0xf2800000 | part << 21 | bits << 5 | reg);
  }
}

void Assembler::prologue(const double* constants) {
  put(0xd503245f);                                        // bti c
  put(0xd1000000 | kFrame << 10 | kStack << 5 | kStack);  // sub
  transfer_saved(false, [&](std::uint32_t instruction) { put(instruction); });
  int argument = 0;
  for (const Base base : {kInputs, kOutputs, kSpills, kContext})
    encode(kOrr, register_of(base), kZeroRegister, argument++);
  set(register_of(kConstants), reinterpret_cast<std::uintptr_t>(constants));
}

void Assembler::epilogue() {
  transfer_saved(true, [&](std::uint32_t instruction) { put(instruction); });
  put(0x91000000 | kFrame << 10 | kStack << 5 | kStack);  // add
  put(0xd65f03c0);                                        // ret
}

// ldr or str, with the index in the instruction if it fits there.
void Assembler::transfer(bool loads, int reg, Operand place) {
  const int base = register_of(place.base);
  if (place.index < 1 << 12)
    return put(0x3d800000 | loads << 22 | place.index << 10 | base << 5 | reg);
  set(kOffset, place.index);
  encode(0x3ca07800 | loads << 22, reg, base, kOffset);
}

int Assembler::in_register(Operand operand) {
  return operand.is_memory ? (transfer(true, kLoaded, operand), kLoaded) : operand.index;
}

void Assembler::load(int to, Operand from) {
  from.is_memory ? transfer(true, to, from) : encode(kVorr, to, from.index, from.index);
}

void Assembler::store(Operand to, int from) { transfer(false, from, to); }
void Assembler::square_root(int to, int from) { encode(kFsqrt, to, from, 0); }

void Assembler::combine(Opcode opcode, int to, int a, Operand b) {
  const std::uint32_t instruction = opcode == kAdd   ? kFadd
                                    : opcode == kSub ? kFsub
                                    : opcode == kMul ? kFmul
                                    : opcode == kDiv ? kFdiv
                                    : opcode == kAnd ? kVand
                                    : opcode == kOr  ? kVorr
                                                     : kVeor;
  encode(instruction, to, a, in_register(b));
}

// NEON adds the product to its result's register.
void Assembler::fuse(Fused kind, Order order, int to, int a, Operand b) {
  const int last = in_register(b);
  const int addend = order == kAddsFirst ? a : order == kAddsSecond ? last : to;
  const int sum = order == kAddsResult && to != a && to != last ? to : kSum;
  if (kind == kMulSub) {
    encode(kFneg, sum, addend, 0);
  } else if (sum != addend) {
    load(sum, Operand::in_register(addend));
  }
  encode(kind == kSubMul ? kFmls : kFmla, sum, order == kAddsResult ? a : to,
         order == kAddsSecond ? a : last);
  if (sum != to) load(to, Operand::in_register(sum));
}

void Assembler::select(Comparison comparison, int to, int a, Operand b, int c) {
  encode(comparison == kLess     ? kFcmgt
         : comparison == kAtMost ? kFcmge
                                 : kFcmeq,
         to, in_register(b), a);
  encode(comparison == kUnequal ? kVbic : kVand, to, c, to);
}

void Assembler::call_apply(int operation, Operand a, Operand b, Operand result) {
  int argument = 0;
  set(argument++, operation);
  for (const Operand place : {a, b, result}) {
    set(argument, place.index * sizeof(Vec));
    encode(kAddRegisters, argument, register_of(place.base), argument);
    ++argument;
  }
  encode(kOrr, argument, kZeroRegister, register_of(kContext));
  put(0xf9400000 | argument << 5 | kOffset);  // ldr of Context::call
  put(0xd63f0000 | kOffset << 5);             // blr
}

}  // namespace pfm::evaluation
