#pragma once

// Try, confirm and cancel: services that have no prepare step, in a transaction. Link troth::tcc.
// See docs/tcc.md.

#include <troth/enlistment.hpp>
#include <troth/resource.hpp>

#include <cstddef>
#include <functional>
#include <memory>
#include <string>
#include <utility>
#include <vector>

namespace troth {

namespace tcc {
class Finisher;
}

/// What a handler is given. It is the same for a try and for every confirm or cancel of it.
struct TccCall {
  std::string key;  ///< Unique for ever, and at most 160 plain characters. The service tells a repeat by it.
  std::string payload;
};

/// A handler fails by throwing. It may block, and should have a timeout of its own. It may be called from any
/// thread, and from several at once, in no scope. Confirm and cancel may come more than once, and in another
/// process. A cancel may come with no try, or before a slow one: see troth::Barrier.
struct TccAction {
  std::string name;  ///< It goes into the journal: keep it while anything is unfinished.
  /// Reserves. What it returns goes to the caller.
  std::function<std::string(const TccCall&)> on_try;
  /// With none, the action is a saga step: its try takes effect at once, and its cancel compensates.
  std::function<void(const TccCall&)> on_confirm{};
  std::function<void(const TccCall&)> on_cancel{};
};

/// Confirms follow the commit of the transaction's databases. Cancels run in the reverse order of their
/// tries. Recovery repeats both until they succeed. Owned by a Manager. Thread-safe.
class Tcc final : public Resource {
 public:
  static constexpr std::size_t max_payload_bytes = std::size_t{64} << 10U;

  class Session {
   public:
    explicit Session(Enlistment enlistment) : enlistment_(std::move(enlistment)) {}

    /// Records the intent durably, runs the action's try, and returns or throws what that did. A try that
    /// throws is cancelled. It dooms the transaction even if it is caught, unless a nested scope or a
    /// savepoint undoes it. Throws IllegalState, with nothing written, for an unknown action, a payload over
    /// the limit, or a scope that is read-only or has no transaction.
    std::string call(std::string action, std::string payload) const {  // NOLINT(modernize-use-nodiscard)
      return block_on(async_call(std::move(action), std::move(payload)));
    }
    Task<std::string> async_call(std::string action, std::string payload) const;

   private:
    Enlistment enlistment_;
  };

  /// For Manager::add. Recovery may call a handler at once, and until the manager is destroyed.
  /// Throws ConfigError for an action with no name, try or cancel, or a name that is taken.
  Tcc(ResourceContext context, std::vector<TccAction> actions);
  ~Tcc() override;

  [[nodiscard]] std::unique_ptr<Branch> begin(BranchContext context) override;
  Task<Scan> scan(const ScanRequest& request) override;
  Task<Ending> commit(const Xid& xid) override;
  Task<Ending> rollback(const Xid& xid) override;

 private:
  std::unique_ptr<tcc::Finisher> finisher_;
};

}  // namespace troth
