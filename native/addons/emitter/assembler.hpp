// Encodes the few instructions that kernels need, for this build's CPU and vector width. The
// enumerators have the values of x86-64's encoding; aarch64.cpp looks its own up by them.
#pragma once

#include <cstdint>
#include <vector>

#include "support/simd.hpp"

namespace pfm::evaluation {

class Assembler {
 public:
  // In a kernel, these general registers keep their values across calls.
  enum Base : std::uint8_t {
    kInputs = 3,
    kOutputs = 5,
    kContext = 13,
    kSpills = 14,
    kConstants = 15
  };
  enum Opcode : std::uint8_t {
    kLoad = 0x10,
    kStore = 0x11,
    kSqrt = 0x51,
    kAnd = 0x54,
    kOr = 0x56,
    kXor = 0x57,
    kAdd = 0x58,
    kMul = 0x59,
    kSub = 0x5c,
    kDiv = 0x5e,
  };
  // The first is to = to b + a. Adding an Order gives the others.
  enum Fused : std::uint8_t { kMulAdd = 0x98, kMulSub = 0x9a, kSubMul = 0x9c };
  enum Order : std::uint8_t { kAddsFirst = 0, kAddsSecond = 0x10, kAddsResult = 0x20 };
  enum Comparison : std::uint8_t { kEqual = 0, kLess = 1, kAtMost = 2, kUnequal = 4 };
  // AVX-512 spreads one number over the lanes as it reads; the others need it repeated in memory.
  static constexpr int kConstantCopies = kLanes == 8 ? 1 : kLanes;

#if defined(__aarch64__)
  static constexpr int kUsableRegisters = kRegisters - 2;  // the others take operands in memory
#else
  static constexpr int kUsableRegisters = kRegisters;
#endif

  // A vector register, or the index-th vector or constant from a base.
  struct Operand {
    static Operand in_register(int number) { return {false, kInputs, number}; }
    static Operand at(Base base, int index) { return {true, base, index}; }
    bool is_memory;
    Base base;
    int index;
  };

  // Of a function (inputs, outputs, spills, context).
  void prologue(const double* constants);
  void epilogue();

  void load(int to, Operand from);
  void store(Operand to, int from);
  void square_root(int to, int from);
  // to = a op b. Unless `to` is a, it must not be b.
  void combine(Opcode opcode, int to, int a, Operand b);
  void fuse(Fused kind, Order order, int to, int a, Operand b);
  // to = c where a and b compare so, and else 0. It must be none of them.
  void select(Comparison comparison, int to, int a, Operand b, int c);
  // apply(operation, a, b, result, context), all in memory. It overwrites every vector register.
  void call_apply(int operation, Operand a, Operand b, Operand result);

  const std::vector<std::uint8_t>& bytes() const { return bytes_; }

 private:
#if defined(__aarch64__)
  void put(std::uint32_t instruction) { put_integer(instruction, 4); }
  void encode(std::uint32_t opcode, int to, int a, int b) { put(opcode | b << 16 | a << 5 | to); }
  void set(int reg, std::uint64_t value);
  void transfer(bool loads, int reg, Operand place);
  int in_register(Operand operand);
#else
  enum Form { kPlain, kBroadcastLoad, kFused, kMasked };
  void encode(int opcode, int reg, int source, Operand last, Form form = kPlain);
  void address(int reg, Base base, int offset, int unit);
  void put(std::initializer_list<int> bytes);
#endif
  void put_integer(std::uint64_t value, int size) {
    for (int i = 0; i < size; ++i) bytes_.push_back(static_cast<std::uint8_t>(value >> 8 * i));
  }

  std::vector<std::uint8_t> bytes_;
};

}  // namespace pfm::evaluation
