#include <troth/manager.hpp>

#include "coordinator/runtime.hpp"
#include "coordinator/scopes/callers.hpp"
#include "coordinator/scopes/propagation.hpp"

#include <troth/text.hpp>

namespace troth {

using detail::ManagerAccess;

Manager::Manager(ManagerOptions options, std::unique_ptr<Journal> journal)
    : runtime_(std::make_shared<detail::Runtime>(std::move(options), std::move(journal))) {}

Manager::Manager(Manager&&) noexcept = default;

Manager::~Manager() {
  if (!runtime_) return;
  if (runtime_->home.is_inherited()) {
    leave_alone(std::move(runtime_));
  } else {
    runtime_->stop();
  }
}

detail::Runtime& Manager::runtime() const {
  if (!runtime_) throw IllegalState{"the manager was moved from\nhint: use the one that it was moved to"};
  runtime_->home.refuse_if_inherited("manager", runtime_->name());
  return *runtime_;
}

const std::string& Manager::name() const { return runtime().name(); }

ResourceContext Manager::context_for(std::string name) const {
  return runtime().context_for(std::move(name));
}

Resource& Manager::adopt(std::unique_ptr<Resource> resource) { return runtime().add(std::move(resource)); }

std::vector<Resource*> Manager::all_resources() const { return runtime().control().resources.all(); }

Resource& Manager::find(std::string_view name) const {
  std::string names;
  for (Resource* resource : all_resources()) {
    if (resource->name() == name) return *resource;
    names += (names.empty() ? "" : ", ") + quote(resource->name());
  }
  throw ConfigError{"there is no resource named " + quote(name) +
                    (names.empty() ? "\nhint: none has been added" : "\nhint: the resources are " + names)};
}

void Manager::throw_wrong_type(std::string_view name) {
  throw ConfigError{"resource " + quote(name) + " is of another type than the program asks for"};
}

Scope Manager::open_for_run(const Options& options, SourceLine where) {
  return detail::open_on_this_thread(ManagerAccess::scopes(*this), options, where, detail::Ender::run);
}

Scope Manager::begin(const Options& options, SourceLine where) {
  return detail::open_on_this_thread(ManagerAccess::scopes(*this), options, where, detail::Ender::caller);
}

Scope& Manager::current() const {
  Scope* scope = detail::current_scope(runtime().scopes());
  if (scope == nullptr) {
    throw IllegalState{"this thread is in no scope of manager " + quote(name()) +
                       "\nhint: call this inside Manager::run, or bring the scope here with Scope::hand_off"};
  }
  return *scope;
}

bool Manager::in_scope() const { return detail::current_scope(runtime().scopes()) != nullptr; }

Task<std::size_t> Manager::async_shutdown(Duration grace) {
  if (in_scope())
    throw IllegalState{"shutdown was called inside a scope, and would wait for that\nhint: call it outside"};
  co_return co_await runtime().shutdown(grace, detail::transactions_of_caller(runtime().scopes()));
}

Task<std::unique_ptr<detail::Visit>> detail::enter(const Manager& manager, std::string token) {
  Entrance* entrance = ManagerAccess::runtime(manager).entrance();
  if (entrance == nullptr) {
    throw ConfigError{"manager " + quote(manager.name()) +
                      " serves no callers\nhint: add [serve] to its config, or call troth::serve"};
  }
  return entrance->enter(ManagerAccess::scopes(manager), std::move(token));
}

Report Manager::status() { return block_on(runtime().control().recoverer.inspect()); }

Report Manager::recover() {
  if (runtime().control().journal.read_only()) {
    throw IllegalState{"the journal is open read-only\nhint: open it with Access::existing to recover"};
  }
  return block_on(runtime().control().recoverer.recover());
}

}  // namespace troth
