#pragma once

#include "resources/mariadb/reply.hpp"
#include "resources/mariadb/url.hpp"
#include "resources/sql/connection.hpp"

#include <troth/fork.hpp>
#include <troth/sql.hpp>

#include <functional>
#include <unordered_map>

struct st_mysql;
struct st_mysql_stmt;

namespace troth::mariadb {

using sql::Limits;

class Binding;

/// Which server a connection reached.
struct Identity {
  /// The name in Waits of one of its sessions.
  [[nodiscard]] std::string party_of(const std::string& id) const { return process + "/id " + id; }

  std::string server;   ///< It outlasts a restart, and a clone may have the same.
  std::string process;  ///< It tells one running server from every other.
};

/// An SQL expression for how much InnoDB has ever logged.
inline constexpr const char* log_position =
    "(SELECT variable_value FROM information_schema.global_status WHERE variable_name = "
    "'INNODB_LSN_CURRENT')";
/// The part of that which is on disk. Only a restore or another data folder takes the log back before it.
inline constexpr const char* synced_log_position =
    "(SELECT variable_value FROM information_schema.global_status WHERE variable_name = "
    "'INNODB_LSN_FLUSHED')";

/// One session. It holds a user lock named after its run and its id, by which recovery knows the sessions of
/// a dead run. It holds another that no other session will ever have, by which its own process can end it.
class Connection final : public sql::Connection {
 public:
  using Handle = std::unique_ptr<st_mysql, void (*)(st_mysql*)>;

  static Task<std::unique_ptr<Connection>> open(const Url& url, RunId run, const PoolOptions& options,
                                                sql::Purpose purpose, Limits limits);

  Connection(Handle handle, std::string address, RunId run, std::size_t cache_size);
  ~Connection() override;

  /// Runs Troth's own statements, in one round trip. Past a limit, this and `execute` cut the connection.
  Task<Reply> script(std::string sql, Limits limits);
  /// Runs one of the user's. Throws IllegalState for parameters that it cannot bind.
  Task<Reply> execute(const Statement& statement, Limits limits);

  /// SQL expressions that take the session's two locks.
  [[nodiscard]] std::string marking() const;
  Task<> mark_again(Limits limits);

  /// Whether the session may differ from a new one. The server reports most of what a trigger does too.
  /// What was prepared keeps the database and the settings that it was prepared with, so it is not used then.
  [[nodiscard]] bool has_changed() const override { return has_changed_; }
  void note_change() { has_changed_ = true; }
  /// Whether LAST_INSERT_ID() may be other than 0. The server does not report that.
  [[nodiscard]] bool has_insert_id() const { return has_insert_id_; }
  void set_has_insert_id(bool has) { has_insert_id_ = has; }
  /// For a statement that may change the time zone with no report. Until it is learnt, it counts as not UTC.
  void forget_zone() { zone_.clear(); }
  Task<> learn_zone(const Statement& next, Limits limits);
  /// As of the connect. Empty for none.
  [[nodiscard]] const std::string& first_role() const { return first_role_; }

  [[nodiscard]] const Identity& identity() const { return identity_; }
  [[nodiscard]] bool has_binary_log() const { return has_binary_log_; }
  /// As of the connect. Empty if the server does not say.
  [[nodiscard]] const std::string& first_log_position() const { return log_position_; }
  [[nodiscard]] const std::string& id() const { return id_; }
  /// Whether this is MariaDB, and the user lacks PROCESS.
  [[nodiscard]] bool is_blind_to_innodb() const { return is_blind_to_innodb_; }
  /// Whether an ALTER TABLE that copies lets others write meanwhile. See detaching.hpp.
  [[nodiscard]] bool copies_online() const;

  [[nodiscard]] bool is_broken() const override { return !broken_.empty(); }
  [[nodiscard]] bool is_in_transaction() const override;
  [[nodiscard]] std::exception_ptr loss() const override;
  [[nodiscard]] int socket() const override;
  void check_for_goodbye() override;
  Task<> reset(Limits limits) override;

 private:
  using Prepared = std::unique_ptr<st_mysql_stmt, void (*)(st_mysql_stmt*)>;

  /// Runs a pair of Connector/C's non-blocking calls to its end.
  template <class Result, class Subject, class... Arguments>
  Task<Result> call(int (*start)(Result*, Subject*, Arguments...), int (*resume)(Result*, Subject*, int),
                    Limits limits, Subject* subject, std::type_identity_t<Arguments>... arguments);
  Task<> finish_call(int status, const std::function<int(int)>& resume, Limits limits);
  /// Adds the latest error to a reply.
  [[nodiscard]] Reply failure(Reply reply, st_mysql_stmt* prepared = nullptr);
  void keep_from_blocking() const;
  Task<Reply> set_up(Limits limits);
  Task<Reply> prepare(const std::string& sql, Prepared& prepared, Limits limits);
  Task<Reply> run(st_mysql_stmt* prepared, Binding& binding, Limits limits);
  void note_success(Reply& reply, bool had_rows);
  [[nodiscard]] bool is_in_utc() const;

  std::string address_;
  std::string id_;
  std::string label_;
  std::string ticket_;
  Identity identity_;
  bool is_blind_to_innodb_ = false;
  std::string broken_;
  std::size_t cache_size_;
  bool is_encrypted_;
  std::string log_position_;
  bool has_binary_log_ = false;
  bool has_own_settings_ = false;
  std::size_t longest_packet_ = SIZE_MAX;
  std::string wanted_zone_;
  std::string zone_;
  std::string system_zone_;
  std::string first_database_;
  std::string first_role_;
  bool survives_reset_ = false;  // init_connect does not run again.
  bool has_changed_ = false;
  bool may_have_missed_a_report_ = false;  // Rows and errors have no room for one.
  bool has_insert_id_ = false;
  std::unordered_map<std::string, Prepared> cache_;
  Handle handle_;
  Uninherited uninherited_;
};

}  // namespace troth::mariadb
