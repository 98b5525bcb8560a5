// A library of its own, which any CPU can load to learn which of the builds it runs.

// 0 for portable, 1 for avx2 and 2 for avx512. It asks CPUID, and XGETBV for what the system saves.
extern "C" int pfm_cpu_level() {
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
              __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"));
#else
  return 0;
#endif
}
