#pragma once

#include "resources/service/wire/client.hpp"
#include "resources/service/wire/secrets.hpp"

#include <troth/errands.hpp>
#include <troth/service.hpp>

#include <map>

namespace troth::service {

/// What a resource and its branches share: the way to the service, and what that is still to be told.
/// Thread-safe.
class Link {
 public:
  /// Throws ConfigError.
  Link(const ResourceContext& context, const std::string& url, const ServiceOptions& options);

  [[nodiscard]] const ResourceContext& context() const { return context_; }
  [[nodiscard]] const ServiceOptions& options() const { return options_; }
  [[nodiscard]] const wire::Url& url() const { return client_.url(); }
  [[nodiscard]] std::string secret() { return secrets_.current()->front(); }
  /// Such as `service "ledger"`.
  [[nodiscard]] std::string title() const { return "service " + quote(context_.name); }

  /// Throws Unavailable unless the service has answered.
  Task<wire::Reply> ask(wire::Request request, const Event* interrupt = nullptr,
                        Duration patience = Duration::max());
  /// Commits or rolls back. An empty `part` stands for all.
  Task<Ending> finish(Xid xid, Ending word, std::string journal, std::string part,
                      Duration patience = Duration::max());
  Task<Scan> scan(const ScanRequest& request);
  /// That of the latest scan, whose findings recovery acts on.
  [[nodiscard]] std::string scanned_journal() const;

  /// The service may have a vote for this branch. Until `settle`, this run shows that it is alive.
  void note_vote(const Xid& xid);
  /// The service may have open work of this branch until then. Until `settle`, scans list it.
  void note_failed_rollback(const Xid& xid, Deadline until);
  void settle(const Xid& xid);

  void stop() { errands_.stop(); }

 private:
  Task<> show_life();
  [[nodiscard]] bool has_a_waiting_vote() const;

  const ResourceContext& context_;
  ServiceOptions options_;
  wire::Secrets secrets_;
  wire::Client client_;

  mutable std::mutex mutex_;
  std::string scanned_journal_;
  std::map<std::string, Deadline> votes_;  // By XID, with when each was asked for.
  std::map<std::string, Deadline> failed_rollbacks_;
  bool shows_life_ = false;
  Errands errands_;
};

}  // namespace troth::service
