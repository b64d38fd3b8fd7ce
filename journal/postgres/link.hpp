#pragma once

#include "resources/postgres/server.hpp"

#include <troth/shared_journal.hpp>

namespace troth::journal {

/// How a transaction of the journal ends.
enum class Commit {
  read_only,
  lazy,         ///< A crash or a failover may lose it.
  synchronous,  ///< On disk, and on the synchronous standby. So is all that it has read.
};

/// Where one application's records are.
struct Place {
  std::string journal;  ///< Its number in the tables.
  std::string schema;   ///< Quoted.
  std::string server;
};

/// The journal's own connections. Thread-safe.
///
/// A call that certainly had no effect throws Refusal. Any other ResourceError means "unknown".
class Link {
 public:
  Link(JournalContext context, postgres::Url url, Access access, CredentialSource credentials);
  Link(const Link&) = delete;
  Link& operator=(const Link&) = delete;
  ~Link() { close(); }

  [[nodiscard]] const JournalContext& context() const { return context_; }
  [[nodiscard]] const std::string& address() const { return server_.address(); }
  /// Such as "the journal on db1:5432".
  [[nodiscard]] std::string title() const { return "the journal on " + address(); }

  /// Finds the tables, or creates them, the first time. Throws ConfigError if that will never work.
  Task<const Place*> place();
  /// Null until `place` has succeeded.
  [[nodiscard]] const Place* known_place() const { return is_placed_ ? &place_ : nullptr; }

  struct Result {
    std::vector<postgres::Reply> replies;
    postgres::Identity identity;
    bool is_pooled = false;
  };
  /// Runs the statements as one transaction, in one round trip.
  Task<Result> transact(std::vector<Statement> statements, Commit commit);
  Task<Result> transact(Statement statement, Commit commit);
  Task<Result> transact_on(postgres::Connection& connection, std::vector<Statement> statements, Commit commit,
                           Duration patience);

  Task<std::unique_ptr<postgres::Connection>> connect(std::string label);
  /// For a connection from `connect`. Has its session ended, if that may hold a lock.
  void give_up(std::unique_ptr<postgres::Connection> connection);
  Task<sql::Fate> end_session(sql::Session session) { return server_.end_session(std::move(session)); }

  /// For work that others may wait for.
  [[nodiscard]] Errands& errands() { return server_.errands(); }
  /// Abandons that work.
  void close() { server_.close(); }

  /// The timeline that the current run depends on. Empty if a failover can lose nothing.
  void rely_on(std::string timeline);

  /// Whether the latest synchronous commit went without the standby's confirmation.
  [[nodiscard]] bool misses_standby() const { return misses_standby_; }
  [[nodiscard]] ResourceError standby_error() const;

  /// No call waits past this moment.
  void close_at(Deadline deadline) { closing_at_ = deadline; }

 private:
  void check_identity(const postgres::Identity& identity) const;
  Task<> settle_in();
  Task<Result> transact_in_turn(std::vector<Statement> statements, Commit commit);

  JournalContext context_;
  Access access_;
  postgres::Server server_;
  std::atomic<Deadline> closing_at_ = no_deadline;
  std::atomic<bool> misses_standby_ = false;

  Semaphore placing_{1};
  std::atomic<bool> is_placed_ = false;
  Place place_;

  mutable std::mutex mutex_;
  std::pair<RunId, std::string> relied_on_;
};

/// The SQLSTATE behind a Refusal, if the server gave one.
[[nodiscard]] std::string sqlstate_of(const Refusal& refusal);

}  // namespace troth::journal
