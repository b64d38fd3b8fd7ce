#include "base/adapter.hpp"

#include <troth/tcc.hpp>

namespace troth::config {
namespace {

/// With no handlers, the troth command can still show its work, and close what is done.
void add_without_handlers(Manager& manager, const std::string& name) {
  manager.add<Tcc>(name, std::vector<TccAction>{});
}

}  // namespace

Adapter tcc_adapter() { return {.stand_in = add_without_handlers}; }

}  // namespace troth::config
