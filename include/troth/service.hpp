#pragma once

// Another service, as a resource of this one's transactions. Link troth::service.
//
// The work travels on the application's own transport, with a token beside each request and a receipt beside
// each reply. The two managers then commit through a port of their own, which <troth/serve.hpp> opens.

#include <troth/enlistment.hpp>
#include <troth/resource.hpp>

#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

namespace troth {

namespace service {
class Link;
}

struct ServiceOptions {
  /// One that the service accepts, of at least 16 characters.
  std::string secret{};
  /// In place of `secret`: a file whose first line is that. A change takes effect within a second.
  std::filesystem::path secret_file{};
  /// How long the service keeps the work of a transaction that has no timeout, from its first call.
  Duration timeout = std::chrono::seconds{30};
  /// How long the service may take to answer a prepare, commit or rollback.
  Duration reply_timeout = std::chrono::seconds{10};
  /// For https: a PEM file of the authorities to trust, in place of the system's.
  std::filesystem::path ca_file{};
};

/// A call has failed in a service, or the service has voted no. The message holds the service's own.
class ServiceError : public ResourceError {
 public:
  ServiceError(const std::string& message, Cause cause) : ResourceError(message), cause_(std::move(cause)) {}

  /// The code, such as an SQLSTATE, and the judgements are the service's. It has no `error`.
  [[nodiscard]] const Cause& cause() const noexcept { return cause_; }

 private:
  Cause cause_;
};

class Service final : public Resource {
 public:
  class Session;

  /// One request to the service. Until it has `returned`, its transaction cannot commit.
  class Call {
   public:
    Call() = default;

    /// Send it with the request, to be given to Manager::join. It has letters, digits, dots, dashes and
    /// underscores, and works once.
    [[nodiscard]] const std::string& token() const noexcept { return token_; }
    /// When the service gives up on the transaction. No reply is worth waiting for after that.
    [[nodiscard]] Deadline deadline() const noexcept { return deadline_; }

    /// Takes the receipt that came with the reply. Throws ServiceError if the call has failed, or if this is
    /// not its receipt, and TimedOut if the service has run out of time. The scope is then doomed.
    void returned(std::string_view receipt) const { block_on(async_returned(std::string{receipt})); }
    Task<> async_returned(std::string receipt) const;

   private:
    friend class Session;

    std::optional<Enlistment> enlistment_;
    std::uint64_t number_ = 0;
    std::string token_;
    Deadline deadline_ = no_deadline;
  };

  class Session {
   public:
    explicit Session(Enlistment enlistment) : enlistment_(std::move(enlistment)) {}

    /// Does no I/O. Calls may overlap, and an instance of the service then runs them one after another.
    [[nodiscard]] Call call() const { return block_on(async_call()); }
    Task<Call> async_call() const;

   private:
    Enlistment enlistment_;
  };

  /// `url` is http://HOST:PORT or https://HOST:PORT, where the service or its load balancer listens for
  /// managers. Nothing else is ever dialled. Does no I/O, other than to read `secret_file`. Throws
  /// ConfigError.
  Service(ResourceContext context, const std::string& url, const ServiceOptions& options);
  ~Service() override;

  [[nodiscard]] std::unique_ptr<Branch> begin(BranchContext context) override;
  Task<Scan> scan(const ScanRequest& request) override;
  Task<Ending> commit(const Xid& xid) override;
  Task<Ending> rollback(const Xid& xid) override;
  Task<Ending> inquire(const Participant& participant) override;
  Task<> acknowledge(const Xid& xid) override;
  Task<std::vector<Check>> examine() override;
  [[nodiscard]] std::optional<Cause> diagnose(const std::exception_ptr& error) const override;
  void stop() noexcept override;

 private:
  std::unique_ptr<service::Link> link_;
};

}  // namespace troth
