// Encodes the few x86-64 instructions that kernels need, for this build's vector width.
#pragma once

#include <cstdint>
#include <vector>

#include "support/simd.hpp"

namespace pfm::evaluation {

class Assembler {
 public:
  // In a kernel, these general registers keep their values across calls.
  enum Base : std::uint8_t { kInputs = 3, kOutputs = 5, kSpills = 14, kConstants = 15 };
  enum Opcode : std::uint8_t {
    kLoad = 0x10,
    kStore = 0x11,
    kSqrt = 0x51,
    kAnd = 0x54,
    kXor = 0x57,
    kAdd = 0x58,
    kMul = 0x59,
    kSub = 0x5c,
    kDiv = 0x5e,
  };
  // AVX-512 spreads one number over the lanes as it reads; the others need it repeated in memory.
  static constexpr int kConstantCopies = kLanes == 8 ? 1 : kLanes;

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
  void store(Operand to, int from) { encode(kStore, from, 0, to); }
  void square_root(int to, int from) { encode(kSqrt, to, 0, Operand::in_register(from)); }
  // to = a op b. Unless `to` is a, it must not be b.
  void combine(Opcode opcode, int to, int a, Operand b);
  // apply(operation, a, b, result, context), all in memory. It overwrites every vector register.
  void call_apply(int operation, Operand a, Operand b, Operand result);

  const std::vector<std::uint8_t>& bytes() const { return bytes_; }

 private:
  void encode(int opcode, int reg, int source, Operand last, bool is_broadcast_load = false);
  void address(int reg, Base base, int offset, int unit);
  void put(std::initializer_list<int> bytes);
  void put_integer(std::uint64_t value, int size);

  std::vector<std::uint8_t> bytes_;
};

}  // namespace pfm::evaluation
