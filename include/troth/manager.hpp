#pragma once

#include <troth/call_receipt.hpp>
#include <troth/errors.hpp>
#include <troth/journal.hpp>
#include <troth/listener.hpp>
#include <troth/log.hpp>
#include <troth/options.hpp>
#include <troth/report.hpp>
#include <troth/resource.hpp>
#include <troth/scope.hpp>

#include <concepts>
#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

namespace troth {

namespace detail {
class Runtime;
struct ManagerAccess;
}  // namespace detail

struct ManagerOptions {
  /// It starts every transaction id. Managers of one name on a shared journal finish each other's work, so
  /// they must have the same resources.
  std::string name = "troth";
  /// Null logs to standard error. A normal commit logs only at level debug.
  std::shared_ptr<spdlog::logger> logger{};
  /// For metrics and tracing. May be null.
  std::shared_ptr<Listener> listener{};
  /// How often recovery looks at a healthy resource. It also looks at start, and after any failure.
  Duration recovery_interval = std::chrono::seconds{5};
  /// How many scopes may be open inside each other.
  std::size_t max_nesting = 1000;
  /// How many resources one transaction may use.
  std::size_t max_branches = 64;
  /// While this many decided transactions are unfinished, two-phase commits are refused before they prepare.
  std::size_t max_backlog = 10'000;
  /// About how long a deadlock across resources can last before one transaction in it is aborted.
  Duration deadlock_timeout = std::chrono::seconds{2};
  /// If off, only `recover` finishes what is left, and the troth command is not served. For tools, not for
  /// applications.
  bool background_recovery = true;
  /// How many transactions one batch may hold. See Options::batch.
  std::size_t max_batch_members = 256;
  /// How much SQL, parameters and messages it may hold. A transaction with more commits alone.
  std::size_t max_batch_bytes = std::size_t{1} << 20U;
  /// How long a batch waits for the commit before it, and for one statement of a member.
  Duration batch_patience{100};
};

/// Runs transactions across resources, and finishes those that a crash or an outage interrupted.
///
/// It owns the journal, the resources and one background thread. All calls are thread-safe. A manager
/// that was moved from can only be destroyed.
class Manager {
 public:
  /// Records a new run in the journal. If a shared one does not answer, that is tried again in the
  /// background. Throws ConfigError for bad options, or a journal that cannot be used.
  Manager(ManagerOptions options, std::unique_ptr<Journal> journal);
  Manager(Manager&&) noexcept;
  Manager& operator=(Manager&&) = delete;
  /// Gives recovery that is under way a moment to finish. The rest waits in the journal for the next start.
  ~Manager();

  /// Builds a resource from `arguments`, and starts to recover it in the background. The name goes into
  /// the journal: keep it while anything is unfinished. Throws ConfigError if it is empty or taken.
  template <std::derived_from<Resource> ResourceType, class... Arguments>
  ResourceType& add(std::string name, Arguments&&... arguments) {
    auto resource =
        std::make_unique<ResourceType>(context_for(std::move(name)), std::forward<Arguments>(arguments)...);
    return static_cast<ResourceType&>(adopt(std::move(resource)));
  }

  /// Throws ConfigError if there is no resource of that name and type.
  template <std::derived_from<Resource> ResourceType>
  [[nodiscard]] ResourceType& get(std::string_view name) const {
    auto* resource = dynamic_cast<ResourceType*>(&find(name));
    if (resource == nullptr) throw_wrong_type(name);
    return *resource;
  }

  /// The resources of a type, in the order in which they were added.
  template <std::derived_from<Resource> ResourceType = Resource>
  [[nodiscard]] std::vector<ResourceType*> resources() const {
    std::vector<ResourceType*> matches;
    for (Resource* resource : all_resources()) {
      if (auto* match = dynamic_cast<ResourceType*>(resource)) matches.push_back(match);
    }
    return matches;
  }

  /// Calls `body(scope)` in a new scope, and returns its value. The scope commits if the body returns,
  /// and rolls back if it throws. The caller gets the body's own exception, or one from errors.hpp.
  template <std::invocable<Scope&> Body>
  std::invoke_result_t<Body&, Scope&> run(const Options& options, Body&& body,
                                          SourceLine where = SourceLine{}) {
    using Result = std::invoke_result_t<Body&, Scope&>;
    static_assert(!detail::Lazy<Result>,
                  "the body is a coroutine: use troth::async_run from <troth/asio.hpp>");
    for (int attempt = 1;; ++attempt) {
      Scope scope = open_for_run(options, where);
      std::optional<Duration> pause;
      try {
        if constexpr (std::is_void_v<Result>) {
          detail::run_body(scope, options, body);
          pause = detail::ScopeAccess::retry_pause(scope, options, attempt);
          if (!pause) return;
        } else {
          Result result = detail::run_body(scope, options, body);
          pause = detail::ScopeAccess::retry_pause(scope, options, attempt);
          if (!pause) return std::forward<Result>(result);
        }
      } catch (...) {
        pause = detail::ScopeAccess::retry_pause(scope, options, attempt);
        if (!pause) throw;
      }
      block_on(sleep_for(*pause));
    }
  }

  template <std::invocable<Scope&> Body>
  std::invoke_result_t<Body&, Scope&> run(Body&& body, SourceLine where = SourceLine{}) {
    return run(Options{}, std::forward<Body>(body), where);
  }

  /// For a service: as `run`, inside the transaction of the caller that gave the token. Send the receipt back
  /// with the reply, also if it has failed. A bad token, and whatever the body throws, end up in the receipt.
  /// Throws ConfigError if the manager does not serve. See <troth/serve.hpp>.
  template <std::invocable<Scope&> Body>
  CallReceipt join(std::string_view token, const Options& options, Body&& body,
                   SourceLine where = SourceLine{}) {
    const std::unique_ptr<detail::Visit> visit = block_on(detail::enter(*this, std::string{token}));
    std::exception_ptr error;
    try {
      const detail::Binding binding{visit->frame()};
      const auto noted = [&](Scope& scope) -> decltype(auto) {
        visit->note(scope);
        return std::invoke(body, scope);
      };
      static_cast<void>(run(visit->options_from(options), noted, where));
    } catch (...) {
      error = std::current_exception();
    }
    return block_on(visit->leave(error));
  }

  template <std::invocable<Scope&> Body>
  CallReceipt join(std::string_view token, Body&& body, SourceLine where = SourceLine{}) {
    return join(token, Options{}, std::forward<Body>(body), where);
  }

  /// Starts a scope that the caller ends with Scope::commit. Its destructor rolls back.
  Scope begin(const Options& options = {}, SourceLine where = SourceLine{});

  /// This thread's innermost scope of this manager. Throws IllegalState if there is none.
  [[nodiscard]] Scope& current() const;
  [[nodiscard]] bool in_scope() const;

  /// Looks at the journal and every resource, and changes nothing. Throws if the journal does not answer.
  [[nodiscard]] Report status();

  /// Finishes now all that can safely be finished.
  Report recover();

  /// Refuses new transactions from now on, with IllegalState, and ends the receives that wait. Then it waits
  /// up to `grace` for the running transactions, their callbacks, and the scopes that those start. Those that
  /// have not passed their commit point by then roll back, and end in Cancelled. Those that have go on, or
  /// are left to recovery. Returns how many it rolled back. Do not call it from inside a scope.
  std::size_t shutdown(Duration grace) { return block_on(async_shutdown(grace)); }
  /// For the event loop whose coroutines it waits for.
  Task<std::size_t> async_shutdown(Duration grace);

  [[nodiscard]] const std::string& name() const;

 private:
  friend struct detail::ManagerAccess;

  [[nodiscard]] detail::Runtime& runtime() const;
  [[nodiscard]] ResourceContext context_for(std::string name) const;
  Resource& adopt(std::unique_ptr<Resource> resource);
  [[nodiscard]] Resource& find(std::string_view name) const;
  [[nodiscard]] std::vector<Resource*> all_resources() const;
  [[noreturn]] static void throw_wrong_type(std::string_view name);
  Scope open_for_run(const Options& options, SourceLine where);

  std::shared_ptr<detail::Runtime> runtime_;
};

}  // namespace troth
