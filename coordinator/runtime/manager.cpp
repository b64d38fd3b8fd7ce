#include <troth/manager.hpp>

#include "coordinator/runtime/runtime.hpp"
#include "coordinator/scopes/frame.hpp"

#include <troth/text.hpp>

namespace troth {

using detail::Frame;

const std::shared_ptr<detail::Runtime>& detail::ManagerAccess::runtime(const Manager& manager) {
  if (!manager.runtime_)
    throw IllegalState{"the manager was moved from\nhint: use the one that it was moved to"};
  manager.runtime_->home.refuse_if_inherited("manager", manager.runtime_->options().name);
  return manager.runtime_;
}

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

detail::Runtime& Manager::runtime() const { return *detail::ManagerAccess::runtime(*this); }

const std::string& Manager::name() const { return runtime().options().name; }

ResourceContext Manager::context_for(std::string name) const {
  runtime().check_name_is_free(name);
  return {std::move(name),
          [live = &runtime().live()] { return live->run(); },
          runtime().log(),
          runtime().options().listener,
          runtime().shared_journal() != nullptr,
          this->name(),
          &runtime().notebook(),
          runtime().unended_sessions(),
          [owner = &runtime()](const std::exception_ptr& error) { return owner->outage_behind(error); }};
}

Resource& Manager::adopt(std::unique_ptr<Resource> resource) { return runtime().add(std::move(resource)); }

std::vector<Resource*> Manager::all_resources() const { return runtime().resources(); }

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
  return Frame::open_on_this_thread(detail::ManagerAccess::runtime(*this), options, where, Frame::Ender::run);
}

Scope Manager::begin(const Options& options, SourceLine where) {
  return Frame::open_on_this_thread(detail::ManagerAccess::runtime(*this), options, where,
                                    Frame::Ender::caller);
}

Scope& Manager::current() const {
  Scope* scope = Frame::current_scope(runtime());
  if (scope == nullptr) {
    throw IllegalState{"this thread is in no scope of manager " + quote(name()) +
                       "\nhint: call this inside Manager::run, or bring the scope here with Scope::hand_off"};
  }
  return *scope;
}

bool Manager::in_scope() const { return Frame::current_scope(runtime()) != nullptr; }

Task<std::size_t> Manager::async_shutdown(Duration grace) {
  if (in_scope())
    throw IllegalState{"shutdown was called inside a scope, and would wait for that\nhint: call it outside"};
  co_return co_await runtime().shutdown(grace, Frame::transactions_of_caller(runtime()));
}

Report Manager::status() { return block_on(runtime().recoverer().inspect()); }

Report Manager::recover() {
  if (runtime().journal().read_only()) {
    throw IllegalState{"the journal is open read-only\nhint: open it with Access::existing to recover"};
  }
  return block_on(runtime().recoverer().recover());
}

}  // namespace troth
