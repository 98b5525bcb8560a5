#include "engine/addons.hpp"

#include <atomic>
#include <stdexcept>

#include "api/objects.hpp"
#include "platform/platform.hpp"

namespace pfm::engine {
namespace {

struct Addon {
  const char *file, *loss;
  std::atomic<const void*> table{nullptr};
} addons[] = {{"libpyfatrop_mu_patch.so", "lu='standard' and riccati='fatrop' need Fatrop"},
              {"../mumps/libpyfatrop_mu_sparse.so", "the sparse KKT solver needs MUMPS"}};
std::string blas_path;
thread_local std::string why_missing;

const void* load(Addon& addon) {
  if (addon.table) return addon.table;
  addon.table = platform::find_symbol(
      platform::open_library(platform::folder_of(addons) + addon.file), "pfm_addon");
  if (!addon.table) {
    why_missing = addon.loss + (", which could not be loaded (" + platform::library_error()) +
                  "); install pyfatrop_mu again, on Linux for x86-64 or aarch64";
  }
  return addon.table;
}

const SparseAddon* sparse_addon() {
  return static_cast<const SparseAddon*>(load(addons[PFM_SPARSE_ADDON]));
}

}  // namespace

const FatropAddon& fatrop_addon() {
  const void* const table = load(addons[PFM_FATROP_ADDON]);
  return table ? *static_cast<const FatropAddon*>(table) : throw std::runtime_error(why_missing);
}

SparseSolver::Estimate SparseSolver::analyse() {
  if (const SparseAddon* const addon = loaded_ ? nullptr : sparse_addon()) {
    const std::lock_guard lock(platform::library_mutex);
    loaded_ = addon->make_solver(problem_, blas_path);
  }
  return loaded_ ? loaded_->analyse() : Estimate{nlp::kInfinity, nlp::kInfinity};
}

}  // namespace pfm::engine

const char* pfm_why_missing(int32_t addon) {
  using namespace pfm::engine;
  const int failed = pfm::api::guarded([&] {
    if (load(addons[addon]))
      why_missing = addon == PFM_SPARSE_ADDON ? sparse_addon()->blas_error() : "";
  });
  return failed ? pfm_last_error() : why_missing.c_str();
}

int pfm_use_blas_from(const char* path) {
  return pfm::api::guarded([&] {
    const std::lock_guard lock(pfm::platform::library_mutex);
    pfm::engine::blas_path = path;
  });
}
