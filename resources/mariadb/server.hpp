#pragma once

#include "resources/mariadb/connection.hpp"
#include "resources/pool.hpp"

#include <map>

namespace troth::mariadb {

using Pool = resources::Pool<Connection>;

/// One database: its pool, and what Troth asks of it outside any branch. That uses connections of its own, so
/// phase two and recovery never wait for transactions. Thread-safe.
class Server {
 public:
  Server(const ResourceContext& context, const std::string& url, const PoolOptions& options);

  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] std::string address() const { return url_.address(); }
  [[nodiscard]] const PoolOptions& options() const { return options_; }
  [[nodiscard]] Pool& pool() { return pool_; }
  [[nodiscard]] Limits reply_limits(const Event* interrupt = nullptr) const {
    return {after(options_.reply_timeout), interrupt};
  }

  Task<Scan> scan(const ScanRequest& request);
  /// Finishes a prepared branch from another session than its own.
  Task<Ending> finish(const Xid& xid, Ending ending);
  Task<Ending> inquire(const Participant& participant);
  Task<Waits> waits(Duration patience);

  /// Ends the session that holds a user lock, if there is one, and waits for that. `lock` is an SQL
  /// expression.
  Task<> end_holder_of(std::string lock);

  struct Answer : Reply {
    std::string server;
  };
  /// Throws for a reply that is not ok, unless it has one of the two errors.
  Task<Answer> ask(std::string sql, unsigned expected = 0, unsigned also_expected = 0);

 private:
  Task<std::unique_ptr<Connection>> connect(const Event* interrupt);
  Task<Scan> list_prepared();
  Task<std::vector<std::pair<RunId, std::string>>> sessions_of(const std::vector<RunId>& runs);
  Task<std::vector<RunId>> outwait_dead_runs(const ScanRequest& request);
  Task<> note_detached(const std::vector<Xid>& orphans);
  Task<> wait_until_detached(const Xid& xid);

  std::string name_;
  std::function<RunId()> run_;
  Url url_;
  PoolOptions options_;
  Pool pool_;
  Pool own_pool_;

  std::mutex mutex_;
  std::map<std::string, Deadline> detached_since_;  // The branches of dead runs, as of the latest scan.
};

/// As the XA statements take it.
[[nodiscard]] std::string sql_of(const Xid& xid);
/// The user lock that a session holds while it has that branch prepared, as an SQL expression.
[[nodiscard]] std::string lock_of(const Xid& xid);
/// XA COMMIT or XA ROLLBACK.
[[nodiscard]] std::string finishing_statement(const Xid& xid, Ending ending);

/// For `troth doctor`.
Task<std::vector<Check>> examine(Server& server);

}  // namespace troth::mariadb
