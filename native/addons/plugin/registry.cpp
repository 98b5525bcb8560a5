// The plugin's C interface, which puts it into CasADi's list of solvers. No exception leaves it.
#include "plugin/derivative.hpp"
#include "plugin/opti.hpp"

namespace pfm::plugin {
namespace {

using casadi::Nlpsol;

constexpr const char* kRoles[] = {"fatrop_mu", "ipopt", "fatrop"};
constexpr const char* kOriginals[] = {"", "original_ipopt", "original_fatrop"};
constexpr int kRoleCount = 3;

thread_local std::string last_error;
std::mutex originals_mutex;
std::optional<Nlpsol::Plugin> originals[kRoleCount];
bool is_replaced[kRoleCount];

// CasADi's own plugin of that name. Loading one takes a while, so that waits until it is needed.
Nlpsol::Plugin original(int role) {
  const std::lock_guard lock(originals_mutex);
  if (!originals[role]) {
    const std::string name = kRoles[role];
    std::string path;
    void* const found =
        platform::find_symbol(Nlpsol::load_library("casadi_nlpsol_" + name, path, false),
                              "casadi_register_nlpsol_" + name);
    casadi_assert(found, "CasADi's plugin " + name + " could not be loaded from " + path + ".");
    originals[role] = Nlpsol::pluginFromRegFcn(reinterpret_cast<Nlpsol::RegFcn>(found));
  }
  return *originals[role];
}

template <int role>
Nlpsol::Plugin entry(bool is_ours) {
  Nlpsol::Plugin plugin;
  plugin.name = is_ours ? kRoles[role] : kOriginals[role];
  plugin.doc = "The interior-point solver of pyfatrop_mu. Its manual lists the options.";
  plugin.version = CASADI_VERSION;
  plugin.options = &Solver::options;
  plugin.creator = [](const std::string& name, const Function& oracle) -> Nlpsol* {
    return new Solver(name, oracle, kRoles[role]);
  };
  if (!is_ours)
    plugin.creator = [](const std::string& name, const Function& oracle) {
      return original(role).creator(name, oracle);
    };
  // Ours are stored under their own name, so a stream with another name is that plugin's.
  plugin.deserialize = [](casadi::DeserializingStream& stream) -> casadi::ProtoFunction* {
    return role == 0 ? new Solver(stream) : original(role).deserialize(stream);
  };
  return plugin;
}

template <int role>
void set_replaced(bool replaces) {
  const std::scoped_lock lock(Nlpsol::mutex_solvers_, originals_mutex);
  if (replaces == is_replaced[role]) return;
  auto& solvers = Nlpsol::solvers_;
  if (const auto loaded = solvers.find(kRoles[role]); replaces && loaded != solvers.end())
    originals[role] = loaded->second;
  solvers.erase(kRoles[role]);
  solvers[kOriginals[role]] = entry<role>(false);
  if (replaces || originals[role])
    solvers[kRoles[role]] = replaces ? entry<role>(true) : *originals[role];
  is_replaced[role] = replaces;
}

casadi::TypeID type_named(const std::string& name) {
  using namespace casadi;
  for (const TypeID type :
       {OT_BOOL, OT_INT, OT_STRING, OT_INTVECTOR, OT_BOOLVECTOR, OT_DICT, OT_FUNCTION}) {
    if (GenericType::get_type_description(type) == name) return type;
  }
  return OT_DOUBLE;
}

template <typename Action>
const char* guarded(Action action) {
  try {
    action();
    return nullptr;
  } catch (const std::exception& error) {
    return (last_error = error.what()).c_str();
  }
}

}  // namespace
}  // namespace pfm::plugin

using namespace pfm::plugin;

// Each returns null, or else what went wrong.
#pragma GCC visibility push(default)
extern "C" {

// Once. `types` is a serialised dict with the name of each option's type.
const char* pfm_plugin_register(const Library* functions, Answerer answerer, const char* types) {
  return guarded([&] {
    connect(*functions, answerer);
    Solver::options.bases = {&Nlpsol::options_};
    for (const auto& [name, type] : decode(types)) {
      if (Nlpsol::options_.find(name)) continue;
      Solver::options.entries[name] = {type_named(type), "See the manual of pyfatrop_mu."};
    }
    casadi::FunctionInternal::deserialize_map[Derivative::kName] =
        [](casadi::DeserializingStream& stream) -> casadi::ProtoFunction* {
      return new Derivative(stream);
    };
    Nlpsol::registerPlugin(entry<0>(true));
  });
}

// Takes each name over, or gives it back. CasADi's own solvers stay within reach under kOriginals.
const char* pfm_plugin_replace(int32_t ipopt, int32_t fatrop) {
  return guarded([&] {
    set_replaced<1>(ipopt);
    set_replaced<2>(fatrop);
  });
}

const char* pfm_plugin_reply(void* reply, int32_t outcome, const char* text) {
  return guarded([&] { take_reply(reply, outcome, text); });
}

const char* pfm_plugin_copy_function(Function* to, const Function* from) {
  return guarded([&] { *to = *from; });
}

const char* pfm_plugin_give_stats(casadi::Opti* opti, const char* stats) {
  return guarded([&] { give_stats(*opti, decode(stats)); });
}

// Python is about to shut down, and must not be called any more.
const char* pfm_plugin_disconnect() { return guarded(disconnect); }
}
#pragma GCC visibility pop
