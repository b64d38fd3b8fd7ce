#pragma once

#include "coordinator/commit/deadlock_detector.hpp"
#include "coordinator/commit/run_notebook.hpp"
#include "coordinator/control/context.hpp"
#include "coordinator/parts/entrance.hpp"
#include "coordinator/scopes/context.hpp"

#include <troth/fork.hpp>

namespace troth::detail {

/// Owns the parts of a Manager, and joins them. None of them knows it. An open scope keeps it alive.
/// Thread-safe.
class Runtime {
 public:
  Runtime(ManagerOptions options, std::unique_ptr<Journal> journal);
  ~Runtime();

  /// Ends all background work. Transactions that are still open can end.
  void stop();
  /// It does not wait for `own` of the open transactions, from whose callbacks it was called.
  Task<std::size_t> shutdown(Duration grace, std::size_t own);

  [[nodiscard]] ResourceContext context_for(std::string name);
  Resource& add(std::unique_ptr<Resource> resource);

  /// Makes the manager serve callers. Throws ConfigError if it does already.
  void serve_through(const std::function<std::unique_ptr<Entrance>()>& make);
  /// Null unless it serves.
  [[nodiscard]] Entrance* entrance() const { return entrance_; }

  [[nodiscard]] const std::string& name() const { return options_.name; }
  [[nodiscard]] const ScopeContext& scopes() const { return scopes_; }
  [[nodiscard]] const control::Context& control() const { return control_; }

  const HomeProcess home;

 private:
  void introduce(Resource& resource);
  [[nodiscard]] Outage outage_behind(const std::exception_ptr& error) const;

  Gate gate_;
  std::atomic<bool> is_stopping_ = false;
  ManagerOptions options_;
  Log log_;
  LiveSet live_;
  std::shared_ptr<std::atomic<std::size_t>> unended_sessions_ = std::make_shared<std::atomic<std::size_t>>();
  // It closes after the resources, or the next process would find this run alive, and itself a clone.
  std::unique_ptr<Journal> journal_;
  ResourceSet resources_;
  Alarms alarms_;
  Recoverer recoverer_{*journal_, resources_, [this] { return live_.snapshot(); }, log_,
                       options_.listener.get()};
  RunKeeper keeper_{*journal_, live_, recoverer_, log_};
  RunNotebook notebook_{*journal_, keeper_};
  DeadlockDetector detector_{live_, log_, options_.deadlock_timeout};

  CommitContext commits_{options_,  log_,    resources_, gate_,      live_,
                         *journal_, keeper_, recoverer_, background_};
  Batcher batcher_{commits_};
  ScopeContext scopes_{options_, log_, gate_, alarms_, commits_, batcher_};
  control::Context control_{*journal_, keeper_.shared_journal(), recoverer_, live_, resources_};
  std::mutex serving_;
  std::unique_ptr<Entrance> own_entrance_;
  std::atomic<Entrance*> entrance_ = nullptr;
  Errands background_;  // Recovery, timers and the control socket run on its thread.
};

/// For the parts of Troth that build on a Manager.
struct ManagerAccess {
  /// It keeps the whole runtime alive.
  static std::shared_ptr<const ScopeContext> scopes(const Manager& manager) {
    return {manager.runtime_, &manager.runtime().scopes()};
  }
  static Runtime& runtime(const Manager& manager) { return manager.runtime(); }
  static const control::Context& control(const Manager& manager) { return manager.runtime().control(); }
};

}  // namespace troth::detail
