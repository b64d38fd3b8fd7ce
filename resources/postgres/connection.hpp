#pragma once

#include "resources/postgres/pqxx_bridge.hpp"
#include "resources/postgres/reply.hpp"
#include "resources/postgres/statement_cache.hpp"
#include "resources/postgres/url.hpp"
#include "resources/sql.hpp"

#include <troth/fork.hpp>
#include <troth/sql.hpp>
#include <troth/task.hpp>

#include <libpq-events.h>

#include <atomic>
#include <functional>
#include <memory>
#include <string>
#include <vector>

namespace troth::postgres {

/// Which server a connection reached.
struct Identity {
  std::string server;       ///< The cluster and the database. A physical standby has the same.
  std::string history;      ///< The timeline.
  std::string incarnation;  ///< Changes at every restart, also at one after the crash of a backend.
  bool has_synchronous_standby = false;
  bool is_pooled = false;  ///< A pooler such as PgBouncer moves the connection between sessions.
};

/// Gives the columns of an Identity, for a server that is no standby.
extern const char* const identity_columns;

/// Whether a request may be prepared, and use what was.
enum class Caching {
  never,
  unless_it_returns_rows,  ///< A prepared query fails if a schema change has altered its columns.
  always,                  ///< The sender can start over.
};

struct Request {
  explicit Request(Statement what, bool alone = false) : statement(std::move(what)), stands_alone(alone) {}
  explicit Request(std::string sql, bool alone = false) : statement(std::move(sql)), stands_alone(alone) {}

  Statement statement;
  bool stands_alone;                ///< It runs even if one before it failed.
  bool commits_implicitly = false;  ///< It is a user's, outside a transaction block.
  bool is_a_command = false;        ///< It is Troth's own, and has no parameters.
  Caching caching = Caching::never;
};

using resources::Limits;

/// One libpq connection, which never reconnects. One task at a time may use it.
class Connection {
 public:
  /// `label` becomes the session's application_name.
  static Task<std::unique_ptr<Connection>> open(const Url& url, std::string label, Limits limits);

  Connection(PGconn* handle, std::string address, std::string label);
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;

  /// Sends the requests together, and gives one reply for each. Past a limit it cancels, and gives what
  /// came. If the connection breaks, the replies that did not come are empty. Does not throw.
  Task<std::vector<Reply>> exchange(const std::vector<Request>& requests, Limits limits);
  Task<Reply> ask(Statement statement, Limits limits);
  Task<Reply> command(std::string sql, Limits limits);

  /// The exception for a reply that is not ok.
  [[nodiscard]] std::exception_ptr error_of(const Reply& reply, const std::string& sql,
                                            const std::string& hint = "") const;

  [[nodiscard]] PGconn* handle() const { return handle_.get(); }
  [[nodiscard]] const Identity& identity() const { return identity_; }
  [[nodiscard]] const std::string& label() const { return label_; }
  [[nodiscard]] bool is_broken() const {
    return busy_ || !broken_.empty() || PQstatus(handle()) != CONNECTION_OK;
  }
  [[nodiscard]] bool is_in_transaction() const { return PQtransactionStatus(handle()) != PQTRANS_IDLE; }
  [[nodiscard]] bool is_reusable() const { return !is_broken() && !spoiled_ && !is_in_transaction(); }

  /// These two are for any thread. A lent connection counts as waiting, because nobody can tell.
  [[nodiscard]] Deadline waiting_since() const { return waiting_since_; }
  [[nodiscard]] const std::string& session() const { return session_; }

  /// Looks, without waiting, whether the server has closed the connection.
  void check_for_goodbye();
  [[nodiscard]] StatementCache& cache() { return cache_; }
  /// Whether the last exchange failed in a way that a stale prepared statement could explain.
  [[nodiscard]] bool suspects_cache() const { return suspects_cache_; }
  void spoil() { spoiled_ = true; }

  /// Whether the last exchange committed without the synchronous standby's confirmation.
  [[nodiscard]] bool skipped_standby() const { return skipped_standby_; }

  /// A call that asks the server to cancel the running statement. It blocks, and may outlive this object.
  [[nodiscard]] std::function<bool()> canceller() const;

  /// Hands libpq's blocking interface to others, and shows `watcher` each result. `exchange` still works.
  void start_loan(std::function<void(PGresult*)> watcher);
  /// Keeps the revoked facade for a while, so that a late use of it is an error and not a crash.
  void end_loan(std::unique_ptr<Facade> facade);

 private:
  struct Progress;

  static int on_event(PGEventId event, void* information, void* self);
  static void on_notice(void* self, const PGresult* notice);

  bool send(const std::vector<Request>& requests, Progress& progress);
  Task<Woken> receive(Progress& progress, Limits limits);
  bool take_results(Progress& progress);
  bool send_one(const Request& request, Progress& progress);
  void note_reply(Progress& progress, Reply reply);
  Task<> cancel(Progress& progress);
  void note_break();

  std::string address_;
  std::string label_;
  Identity identity_;
  std::string session_;
  std::atomic<Deadline> waiting_since_ = no_deadline;
  StatementCache cache_;
  bool suspects_cache_ = false;
  std::string broken_;
  bool busy_ = false;
  bool spoiled_ = false;
  bool skipped_standby_ = false;
  bool has_events_ = false;
  std::function<void(PGresult*)> watcher_;
  std::unique_ptr<Facade> last_loan_;
  std::unique_ptr<PGconn, void (*)(PGconn*)> handle_;
  Uninherited uninherited_{PQsocket(handle_.get())};
};

}  // namespace troth::postgres
