#pragma once

#include "resources/mariadb/reply.hpp"
#include "resources/mariadb/url.hpp"
#include "resources/sql.hpp"

#include <troth/fork.hpp>
#include <troth/sql.hpp>

#include <atomic>
#include <functional>
#include <unordered_map>

struct st_mysql;
struct st_mysql_stmt;

namespace troth::mariadb {

using resources::Limits;

/// One session, which never reconnects. One task at a time may use it.
///
/// It holds a user lock named after its run and its id. By that, recovery knows the sessions of a dead run.
class Connection {
 public:
  using Handle = std::unique_ptr<st_mysql, void (*)(st_mysql*)>;

  static Task<std::unique_ptr<Connection>> open(const Url& url, RunId run, std::size_t cache_size,
                                                Limits limits);

  Connection(Handle handle, std::string address, RunId run, std::size_t cache_size);
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection();

  /// Runs Troth's own statements, in one round trip. Past a limit, this and `execute` cut the connection.
  Task<Reply> script(std::string sql, Limits limits);
  /// Runs one of the user's. Throws IllegalState for the wrong number of parameters.
  Task<Reply> execute(const Statement& statement, Limits limits);
  /// Makes the session as it was when it opened, or else spoils it.
  Task<> reset(Limits limits);

  /// Adds the latest error to a reply.
  [[nodiscard]] Reply failure(Reply reply, st_mysql_stmt* prepared = nullptr);

  /// The identity of the server.
  [[nodiscard]] const std::string& server() const { return server_; }
  /// The name of the session's own lock.
  [[nodiscard]] const std::string& label() const { return label_; }
  [[nodiscard]] bool is_broken() const { return !broken_.empty(); }
  [[nodiscard]] bool is_in_transaction() const;
  [[nodiscard]] bool is_reusable() const { return !is_broken() && !spoiled_ && !is_in_transaction(); }
  void spoil() { spoiled_ = true; }
  /// Looks, without waiting, whether the server has closed the connection.
  void check_for_goodbye();

  /// These two are for any thread.
  [[nodiscard]] Deadline waiting_since() const { return waiting_since_; }
  [[nodiscard]] const std::string& id() const { return id_; }

 private:
  using Prepared = std::unique_ptr<st_mysql_stmt, void (*)(st_mysql_stmt*)>;

  /// Runs a pair of Connector/C's non-blocking calls to its end.
  template <class Result, class Subject, class... Arguments>
  Task<Result> call(int (*start)(Result*, Subject*, Arguments...), int (*resume)(Result*, Subject*, int),
                    Limits limits, Subject* subject, std::type_identity_t<Arguments>... arguments);
  Task<> finish_call(int status, const std::function<int(int)>& resume, Limits limits);
  Task<Reply> set_up(Limits limits);
  Task<Reply> prepare(const std::string& sql, Prepared& prepared, Limits limits);
  Task<Reply> run(st_mysql_stmt* prepared, const Statement& statement, Limits limits);
  void note_success(Reply& reply, bool had_rows) const;

  std::string address_;
  std::string id_;
  std::string label_;
  std::string server_;
  std::string broken_;
  bool spoiled_ = false;
  std::atomic<Deadline> waiting_since_ = no_deadline;
  std::size_t cache_size_;
  std::unordered_map<std::string, Prepared> cache_;
  Handle handle_;
  Uninherited uninherited_;
};

}  // namespace troth::mariadb
