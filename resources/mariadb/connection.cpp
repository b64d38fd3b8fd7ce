#include "resources/mariadb/connection.hpp"

#include "resources/mariadb/binary_log.hpp"
#include "resources/mariadb/binding.hpp"
#include "resources/mariadb/dial.hpp"
#include "resources/mariadb/flavour.hpp"

#include <poll.h>

namespace troth::mariadb {
namespace {

constexpr Duration first_reply_patience{5000};
constexpr unsigned long first_mariadb_that_keeps_prepared_work = 100502;
constexpr unsigned long first_mariadb_that_copies_online = 110200;
constexpr unsigned long first_mysql_that_recovers_prepared_work = 80030;

/// The columns of Connection::set_up.
enum Fact : std::size_t {
  server,
  session,
  process,
  logs,
  position,
  database,
  role,
  zone,
  system_zone,
  has_script,
  longest_packet,
  share_of_statements,
  detaches,
  logs_this_session,
  is_salvaged,
  closes_its_log,
  is_read_only
};

/// The first of these is also for other options.
bool is_read_only_error(const Reply& reply) {
  return (reply.error == code::server_is_read_only && reply.message.find("read-only") != std::string::npos) ||
         reply.error == code::transaction_is_read_only || reply.error == code::running_read_only;
}

}  // namespace

Task<std::unique_ptr<Connection>> Connection::open(const Url& url, RunId run, const PoolOptions& options,
                                                   sql::Purpose purpose, Limits limits) {
  const Deadline deadline = after(std::chrono::seconds{url.connect_timeout} + first_reply_patience);
  const std::uint64_t forks = fork_count();
  const Limits patience{std::min(deadline, limits.deadline), limits.interrupt};
  Wire::Handle handle = co_await dial(url, options.credentials, patience);
  if (mariadb_connection(handle.get()) != 0 &&
      mysql_get_server_version(handle.get()) < first_mariadb_that_keeps_prepared_work) {
    throw cannot_connect(url,
                         "before MariaDB 10.5, a prepared branch rolls back when its client disconnects"
                         "\nhint: upgrade the server");
  }

  auto connection =
      std::make_unique<Connection>(std::move(handle), url.address(), run, options.statement_cache);
  connection->is_for_transactions_ = purpose == sql::Purpose::transactions;
  if (const char* zone = url.option("time_zone"))
    connection->wanted_zone_ = std::string_view{zone} == "UTC" ? "+00:00" : zone;
  if (fork_count() != forks) connection->spoil();  // A child may hold a copy of the socket.
  limits.deadline = std::min(limits.deadline, after(first_reply_patience));
  const Reply reply = co_await connection->set_up(limits);
  if (!reply.ok()) throw cannot_connect(url, reply.message, reply.error);
  if (reply.text(Fact::session) != connection->id_) {
    throw cannot_connect(
        url, "a proxy moves the connection between sessions\nhint: point the url at the server itself");
  }
  connection->identity_ = {reply.text(Fact::server),
                           reply.text(Fact::server) + "/" + reply.text(Fact::process),
                           connection->is_mysql()};
  connection->has_binary_log_ = reply.text(Fact::logs) == "1";
  connection->log_position_ = reply.text(Fact::position);
  connection->first_database_ = reply.text(Fact::database);
  connection->first_role_ = reply.text(Fact::role);
  connection->survives_reset_ = reply.text(Fact::has_script) == "0";
  connection->set_names({connection->ticket_, "session " + connection->id_},
                        connection->identity_.party_of(connection->id_));
  connection->was_read_only_ = reply.text(Fact::is_read_only) == "1";
  connection->traits_.is_encrypted = connection->line_.wire.is_encrypted();
  if (connection->is_mysql()) {
    connection->traits_.detaches_at_prepare = true;
    if (connection->has_binary_log_) co_await connection->look_for_filters(limits);
    connection->traits_.may_skip_the_log =
        connection->traits_.is_blind_to_filters ||
        (connection->has_binary_log_ && reply.text(Fact::closes_its_log) == "1");
    if (connection->is_broken()) throw cannot_connect(url, connection->line_.wire.breakage());
    co_return connection;
  }

  const Reply look = co_await connection->script("SHOW ENGINE INNODB MUTEX", limits);
  if (connection->is_broken()) throw cannot_connect(url, look.message, look.error);
  connection->traits_.is_blind_to_innodb = !look.ok();
  connection->traits_.copies_online =
      mysql_get_server_version(connection->line_.wire.handle()) >= first_mariadb_that_copies_online;
  co_return connection;
}

Connection::Connection(Wire::Handle handle, std::string address, RunId run, std::size_t cache_size)
    : line_{Wire{std::move(handle), [this](Deadline since) { set_waiting_since(since); }},
            StatementCache{cache_size}, std::move(address)},
      id_(std::to_string(mysql_thread_id(line_.wire.handle()))),
      label_("'" + sql::tag_of(run) + ":" + id_ + "'"),
      ticket_("'" + sql::tag_of(run) + ":#" + to_string(detail::random_run_id()) + "'") {
  if (is_mysql()) line_.cache.tell_texts_apart();
}

/// The wire goes first, so that its statements are closed with no word to the server.
Connection::~Connection() { line_.wire.close(); }

Task<Reply> Connection::set_up(Limits limits) {
  std::string sql =
      "SET NAMES utf8mb4, autocommit = 1, completion_type = 0, unique_checks = 1,"
      " session_track_transaction_info = STATE, session_track_state_change = 1,"
      " session_track_system_variables = 'time_zone,character_set_client,session_track_transaction_info'";
  if (!wanted_zone_.empty()) sql += ", time_zone = '" + wanted_zone_ + "'";
  if (!first_database_.empty()) sql += "; USE " + sql::quoted_name(first_database_, '`');
  // The end of a UUID is the server's network address, and a number that it draws when it starts.
  sql += "; SELECT " + server_identity() +
         ", CONNECTION_ID(), CONCAT(@@port, SUBSTRING(UUID(), 19)), @@log_bin, " + synced_log_position() +
         ", DATABASE(), CURRENT_ROLE(), @@time_zone, @@system_time_zone,"
         " COALESCE(LENGTH(@@init_connect), 0) > 0, @@max_allowed_packet,"
         " @@max_prepared_stmt_count DIV (@@max_connections + 1), 1 /*!80029 AND @@xa_detach_on_prepare */, "
         "@@sql_log_bin, @@innodb_force_recovery > 0 OR CONCAT(@@innodb_read_only) NOT IN ('0', 'OFF'), 0 "
         "/*!80000 OR @@binlog_error_action <> 'ABORT_SERVER' "
         "*/, " +
         read_only_mode + ", " + marking() + " LIMIT 1; " +
         (is_for_transactions_ ? "SET autocommit = 0" : own_settings());
  Reply reply = co_await script(std::move(sql), limits);
  if (!reply.ok()) co_return reply;

  traits_.obstacle.reset();
  traits_.is_being_salvaged = reply.text(Fact::is_salvaged) == "1";
  if (traits_.is_being_salvaged) {
    traits_.obstacle = salvage();
  } else if (is_mysql() &&
             mysql_get_server_version(line_.wire.handle()) < first_mysql_that_recovers_prepared_work) {
    traits_.obstacle =
        sql::check(false, "before MySQL 8.0.30, a crash can lose a prepared branch", "upgrade the server");
  } else if (gap_in_log_) {
    traits_.obstacle = gap_in_log_;
  } else if (is_mysql() && reply.text(Fact::logs) == "1" && reply.text(Fact::logs_this_session) != "1") {
    traits_.obstacle = filtered_log();
  } else if (reply.text(Fact::detaches) != "1") {
    co_await ask_to_detach(limits);
  }
  line_.reports = {.zone = reply.text(Fact::zone), .system_zone = reply.text(Fact::system_zone)};
  line_.longest_packet = reply.result[0][Fact::longest_packet].as<std::size_t>();
  // The limit is for the whole server, and each session needs one more to run a statement at all.
  const auto share = reply.result[0][Fact::share_of_statements].as<std::size_t>();
  line_.cache.limit_to(std::max<std::size_t>(share, 1) - 1);
  co_return reply;
}

Task<> Connection::look_for_filters(Limits limits) {
  const Reply reply =
      co_await script(question_for_filters(mysql_get_server_version(line_.wire.handle())), limits);
  if (!reply.ok() && reply.error != code::no_privilege) line_.wire.note_broken(reply.message);
  traits_.is_blind_to_filters = !reply.ok();
  if (reply.ok()) gap_in_log_ = gap_shown_by(reply);
  if (gap_in_log_) traits_.obstacle = gap_in_log_;
}

/// See detaching.hpp.
Task<> Connection::ask_to_detach(Limits limits) {
  const Reply reply = co_await script("SET xa_detach_on_prepare = ON", limits);
  if (reply.ok()) co_return;
  traits_.obstacle =
      sql::check(false, "xa_detach_on_prepare is off, so a commit after the loss of a session is not safe",
                 "turn it on, or GRANT SESSION_VARIABLES_ADMIN ON *.* to the user, with which Troth does");
}

bool Connection::must_learn_zone(const Statement& next) const {
  return line_.reports.zone.empty() || (line_.reports.may_have_missed_one && binds_an_instant(next));
}

Task<> Connection::learn_zone(Limits limits) {
  // The server reports it. A SELECT would change what FOUND_ROWS() gives.
  if (line_.reports.zone.empty()) {
    co_await script("SET time_zone = @@time_zone", limits);
    co_return;
  }
  const Reply reply = co_await script("SELECT @@time_zone LIMIT 1", limits);
  line_.reports.zone = reply.ok() ? reply.text() : "";
  line_.reports.may_have_missed_one = false;
}

std::string Connection::marking() const {
  return "GET_LOCK(" + label_ + ", 0), GET_LOCK(" + ticket_ + ", 0)";
}

Task<> Connection::mark_again(Limits limits) {
  const Reply reply = co_await script(evaluating(marking()), limits);
  if (!reply.ok()) line_.wire.note_broken(reply.message);
}

bool Connection::is_in_transaction() const { return (line_.wire.status() & SERVER_STATUS_IN_TRANS) != 0; }

bool Connection::commits_each_statement() const {
  return (line_.wire.status() & SERVER_STATUS_AUTOCOMMIT) != 0;
}

bool Connection::has_escapes() const {
  return (line_.wire.status() & SERVER_STATUS_NO_BACKSLASH_ESCAPES) == 0;
}

void Connection::check_for_goodbye() {
  pollfd question{socket(), POLLRDHUP, 0};
  if (!is_broken() && ::poll(&question, 1, 0) > 0) line_.wire.note_broken("the server has closed it");
}

Task<std::vector<Reply>> Connection::send(std::span<const Request> requests, Patience patience) {
  Trip trip{line_, requests, patience};
  std::vector<Reply> replies = co_await trip.travel();
  for (Reply& reply : replies) {
    reply.takes_no_writes = !only_reads() && is_read_only_error(reply);
    if (reply.takes_no_writes) note_refused_write();
  }
  co_return replies;
}

Task<Reply> Connection::script(std::string sql, Limits limits, Request::Kind kind) {
  const Request request{kind, Statement{std::move(sql)}};
  const Patience patience{limits};
  std::vector<Reply> replies = co_await send(std::span{&request, 1}, patience);
  co_return std::move(replies.front());
}

Task<> Connection::reset(Limits limits) {
  if (!survives_reset_) co_return spoil();
  line_.cache.clear();
  const int status = co_await line_.wire.reset(limits);
  if (status != 0) co_return spoil();
  const Reply reply = co_await set_up(limits);
  // A reset undoes neither of these.
  if (!reply.ok() || reply.text(Fact::database) != first_database_ || reply.text(Fact::role) != first_role_)
    spoil();
}

}  // namespace troth::mariadb
