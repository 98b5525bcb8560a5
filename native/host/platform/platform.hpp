// All that the native code asks of the operating system.
#pragma once

#include <cstring>
#include <ctime>
#include <mutex>
#include <string>

#if !defined(_WIN32)
#include <dlfcn.h>
#include <pthread.h>
#include <sys/mman.h>
#endif

namespace pfm::platform {

// Only on Linux is machine code known to be right, in its calling convention and its pages.
#if defined(__linux__)
constexpr bool kRunsEmittedCode = true;
#else
constexpr bool kRunsEmittedCode = false;
#endif
constexpr const char* kVectorMathLibrary = "libmvec.so.1";

#if defined(_WIN32)

inline void* open_library(const std::string&) { return nullptr; }
inline void* find_symbol(void*, const std::string&) { return nullptr; }
inline std::string library_error() { return "this system has no add-ons"; }
inline std::string folder_of(const void*) { return {}; }
inline void* make_executable(const void*, std::size_t) { return nullptr; }
inline void release_executable(void*, std::size_t) {}
inline void guard_fork(void (*)(), void (*)()) {}

#else

inline void* open_library(const std::string& path) {
  return dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
}
inline void* find_symbol(void* library, const std::string& name) {
  return library ? dlsym(library, name.c_str()) : nullptr;
}
inline std::string library_error() {
  const char* const error = dlerror();
  return error ? error : "";
}

// Of the library that has this address, with its last slash.
inline std::string folder_of(const void* address) {
  Dl_info found{};
  const std::string path = dladdr(address, &found) ? found.dli_fname : "";
  return path.substr(0, path.rfind('/') + 1);
}

// Returns null if the system forbids it. The pages are never writable and executable at once.
inline void* make_executable(const void* code, std::size_t size) {
  void* pages = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
  if (pages == MAP_FAILED) return nullptr;
  char* const first = static_cast<char*>(std::memcpy(pages, code, size));
  __builtin___clear_cache(first, first + size);
  return mprotect(pages, size, PROT_READ | PROT_EXEC) == 0 ? pages : (munmap(pages, size), nullptr);
}
inline void release_executable(void* pages, std::size_t size) { munmap(pages, size); }
inline void guard_fork(void (*before)(), void (*after)()) { pthread_atfork(before, after, after); }

inline double thread_seconds() {
  timespec time{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return time.tv_sec + 1e-9 * time.tv_nsec;
}

#endif

// One for each library. A fork waits for it, as the child could otherwise never take it.
inline std::mutex library_mutex;
inline const bool is_fork_guarded =
    (guard_fork([] { library_mutex.lock(); }, [] { library_mutex.unlock(); }), true);

}  // namespace pfm::platform
