// The C interface: errors, and an NLP's functions.
#include "api/objects.hpp"

#include <cstdio>

#include "symbolic/graph.hpp"

using namespace pfm;
using namespace pfm::api;

namespace {

thread_local char last_error[512];

void set_error(const char* message) { std::snprintf(last_error, sizeof last_error, "%s", message); }

template <typename View, typename Arrays>
View view_of(const Arrays& arrays, const char* name) {
  const auto found = arrays.find(name);
  return found == arrays.end()
             ? View{nullptr, -1}
             : View{found->second->data(), static_cast<std::int64_t>(found->second->size())};
}

}  // namespace

void api::remember_error() {
  try {
    throw;
  } catch (const std::bad_alloc&) {
    set_error("out of memory");
  } catch (const symbolic::TooLarge&) {
    set_error("the model has too many operations");
  } catch (const std::exception& error) {
    set_error(error.what());
  } catch (...) {
    set_error("an unknown error");
  }
}

const char* pfm_last_error() { return last_error; }
const char* pfm_operations() { return evaluation::operation_names(); }

void pfm_destroy(pfm_object* object) { delete object; }
pfm_ints pfm_get_ints(const pfm_object* object, const char* name) {
  return view_of<pfm_ints>(object->ints, name);
}
pfm_reals pfm_get_reals(const pfm_object* object, const char* name) {
  if (name == std::string_view("memory")) return {object->memory.data(), object->memory.size()};
  return view_of<pfm_reals>(object->reals, name);
}

pfm_object* pfm_functions_create(const pfm_functions* given, const pfm_object* builder) {
  return create<FunctionsObject>([&](FunctionsObject& made) {
    made.functions =
        std::make_shared<nlp::Functions>(*given, builder ? program_of(*builder) : nullptr);
    const structure::Incidence& incidence = made.functions->incidence;
    made.ints = {{"row", &incidence.row}, {"col", &incidence.col}};
    made.reals = {{"coefficient", &incidence.coefficient}};
  });
}
