#pragma once

#include "resources/postgres/catalog_facts.hpp"
#include "resources/postgres/durable.hpp"
#include "resources/postgres/locks.hpp"
#include "resources/postgres/pooling.hpp"
#include "resources/postgres/sql_text.hpp"
#include "resources/postgres/transport.hpp"
#include "resources/sql/readings.hpp"
#include "resources/sql/server.hpp"

#include <set>

namespace troth::postgres {

class Server final : public sql::Server {
 public:
  Server(const ResourceContext& context, Url url, const PoolOptions& options);
  ~Server() override { close(); }

  /// Whether its url asks for one.
  [[nodiscard]] bool is_meant_for_a_standby() const;
  /// Whether its latest connection met a pooler.
  [[nodiscard]] bool is_pooled() const { return is_pooled_; }

  [[nodiscard]] PoolingTest& pooling_test() { return pooling_test_; }
  [[nodiscard]] sql::Readings<Reading, read_sql>& readings() { return readings_; }
  [[nodiscard]] KnownCatalogFacts& catalog_facts() { return catalog_facts_; }

  [[nodiscard]] std::string slots_hint() const;
  /// What to do about a failed PREPARE TRANSACTION, or nothing.
  [[nodiscard]] std::string prepare_hint(const Reply& reply) const;

  /// The right of a prepared branch to keep its session behind a pooler. Null if too many do.
  Task<Semaphore::Permit> pin() { return pins_.acquire(Deadline{}); }

  /// For recovery, which has one pass at a time. A failover fails only the next `make_durable()`.
  Task<Ending> inquire(const Participant& participant);
  /// For a branch, which must not take that failure away from a pass.
  Task<Ending> inquire_and_confirm(const Participant& participant);
  /// Ends when all that the server has shown is durable. Throws if it is no longer the one that was `seen`.
  Task<> make_durable(Identity seen);
  /// For what `inquire` and the scans have seen.
  Task<> make_durable();
  Task<Waits> waits(Duration patience) { return lock_watch_.look(patience); }

  /// For a one-phase commit that is unknown, on the server that was `seen`. The id is that server's own, and
  /// empty if none is known.
  Task<StepResult> look_up_commit(StepResult unknown, Identity seen, std::string transaction_id);

  enum class Role { usual, login };
  enum class Reach { primary, any_server };
  struct Manner {
    std::string_view expected{};  ///< An SQLSTATE that is an answer.
    Role role = Role::usual;
    Reach reach = Reach::primary;
  };
  /// For a statement that may run twice. Throws for a reply that is not ok, unless that is expected.
  Task<Reply> ask(Statement statement, Manner manner);
  Task<Reply> ask(Statement statement) { return ask(std::move(statement), {}); }

  /// Of one of its own connections.
  Task<Transport> transport();

  Task<std::unique_ptr<Connection>> open(std::string label, Limits limits);
  Task<std::unique_ptr<sql::Connection>> connect(sql::Purpose purpose, Limits limits) override;
  Task<sql::Fate> end_session(sql::Session session) override;
  Task<bool> is_standby_with_no_branch() override;
  Task<sql::Signs> signs_of(RunId run) override;

 private:
  struct Sighting {
    Ending ending;
    std::optional<Identity> where{};  ///< Nothing if the server has never heard of the branch.
  };

  Task<Sighting> look_up(const Participant& participant);
  /// Throws if it cannot be known.
  Task<Ending> learn_fate(Identity before, std::string transaction_id);
  Task<RunSessions> sessions_of(std::vector<RunId> runs) override;
  Task<Scan> list_prepared(const ScanRequest& request) override;
  Task<Ending> finish_prepared(const Xid& xid, Ending ending, const std::string& preparer) override;
  Task<> count_blocked_sessions(Scan& scan);
  /// What would let this role finish the branch.
  Task<std::string> fix_for_the_owner_of(Xid xid);

  Url url_;
  std::atomic<bool> is_pooled_ = false;
  Semaphore pins_;
  PoolingTest pooling_test_{*this};
  LockWatch lock_watch_{*this};
  sql::Readings<Reading, read_sql> readings_;
  KnownCatalogFacts catalog_facts_;
  std::mutex mutex_;
  // Each server and history that has shown recovery an ending, to `inquire` or to a scan.
  std::set<std::pair<std::string, std::string>> witnesses_;
};

}  // namespace troth::postgres
