#pragma once

// Any X/Open XA resource manager, through its switch. Link troth::xa. See docs/xa.md.

#include <troth/enlistment.hpp>
#include <troth/resource.hpp>

#include <concepts>
#include <functional>
#include <memory>
#include <optional>
#include <string>

struct xa_switch_t;  // From the vendor's xa.h, or <troth/xa_switch.hpp>.

namespace troth {

namespace xa {
class ResourceManager;
}

/// A call of a switch failed.
class XaError : public ResourceError {
 public:
  XaError(const std::string& message, int code) : ResourceError(message), code_(code) {}

  /// Such as XAER_RMFAIL.
  [[nodiscard]] int code() const noexcept { return code_; }

 private:
  int code_;
};

struct XaOptions {
  std::string open{};   ///< For xa_open. It is never printed or stored.
  std::string close{};  ///< For xa_close.
  /// Names the store in the journal. By default it follows the open string, so set it if that holds a
  /// password that will change.
  std::string identity{};
  /// The most threads that prepare, commit, roll back and recover. Each opens the resource manager once.
  std::size_t threads = 8;
  /// How long one of those calls may take.
  Duration reply_timeout = std::chrono::seconds{30};
};

/// One resource manager, owned by a Manager. Thread-safe.
class Xa final : public Resource {
 public:
  class Session {
   public:
    explicit Session(Enlistment enlistment) : enlistment_(std::move(enlistment)) {}

    /// Calls `work()` on this thread, between xa_start and xa_end, and returns its value. Use the vendor's
    /// own API in it. If it throws, the transaction can only roll back. With no transaction, the resource
    /// manager is only open. Throws XaError, or the reason why the transaction was aborted meanwhile.
    template <std::invocable Call>
    std::invoke_result_t<Call&> run(Call&& work) const {
      using Result = std::invoke_result_t<Call&>;
      if constexpr (std::is_void_v<Result>) {
        associate(std::ref(work));
      } else {
        std::optional<Result> result;
        associate([&] { result.emplace(work()); });
        return std::move(*result);
      }
    }

   private:
    void associate(const std::function<void()>& work) const;

    Enlistment enlistment_;
  };

  /// For Manager::add. The switch must outlive every thread that uses it. Throws ConfigError.
  Xa(ResourceContext context, const xa_switch_t& entries, const XaOptions& options);
  ~Xa() override;

  /// Finds a switch in a shared library, which then stays loaded. Throws ConfigError.
  [[nodiscard]] static const xa_switch_t& load(const std::string& library, const std::string& symbol);

  [[nodiscard]] std::unique_ptr<Branch> begin(BranchContext context) override;
  Task<Scan> scan(const ScanRequest& request) override;
  Task<Ending> commit(const Xid& xid) override;
  Task<Ending> rollback(const Xid& xid) override;
  Task<> acknowledge(const Xid& xid) override;
  [[nodiscard]] std::optional<Cause> diagnose(const std::exception_ptr& error) const override;

 private:
  std::unique_ptr<xa::ResourceManager> manager_;
};

}  // namespace troth
