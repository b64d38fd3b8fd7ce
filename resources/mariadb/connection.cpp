#include "resources/mariadb/connection.hpp"

#include "resources/mariadb/binding.hpp"
#include "resources/sql/dial.hpp"

#include <dlfcn.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

namespace troth::mariadb {
namespace {

constexpr Duration first_reply_patience{5000};
constexpr unsigned long first_version_that_keeps_prepared_work = 100502;
constexpr unsigned long first_version_that_copies_online = 110200;

/// For Troth's own statements, whatever the server's defaults are.
const char* const own_settings =
    "; SET sql_mode = 'STRICT_ALL_TABLES', wait_timeout = 31536000, sql_safe_updates = 0, sql_select_limit = "
    "18446744073709551615,"
    " max_join_size = 18446744073709551615 /*M! , max_statement_time = 0 */; SET SESSION TRANSACTION READ "
    "WRITE";

/// So a host that vanishes is noticed within a minute, even in the middle of a statement.
void keep_alive(int socket) {
  const auto set = [&](int level, int name, int value) {
    ::setsockopt(socket, level, name, &value, sizeof value);
  };
  set(SOL_SOCKET, SO_KEEPALIVE, 1);
  set(IPPROTO_TCP, TCP_KEEPIDLE, 20);
  set(IPPROTO_TCP, TCP_KEEPINTVL, 5);
  set(IPPROTO_TCP, TCP_KEEPCNT, 4);
  set(IPPROTO_TCP, TCP_USER_TIMEOUT, 60'000);
}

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
  share_of_statements
};

Connection::Handle connect_blocking(Url url, const Credentials& login) {
  url.user = login.user.value_or(url.user);
  url.password = login.password.value_or(url.password);
  [[maybe_unused]] static const int once = mysql_library_init(0, nullptr, nullptr);
  Connection::Handle handle{mysql_init(nullptr), mysql_close};
  const std::size_t stack_bytes = std::size_t{256} << 10U;
  const unsigned protocol = url.option("socket") != nullptr ? MYSQL_PROTOCOL_SOCKET : MYSQL_PROTOCOL_TCP;
  const unsigned no = 0;
  const my_bool yes = 1;
  const auto set = [&](mysql_option option, const void* value) {
    mysql_options(handle.get(), option, value);
  };
  set(MYSQL_OPT_NONBLOCK, &stack_bytes);
  set(MYSQL_OPT_PROTOCOL, &protocol);
  set(MYSQL_OPT_CONNECT_TIMEOUT, &url.connect_timeout);
  set(MYSQL_OPT_LOCAL_INFILE, &no);
  set(MYSQL_SET_CHARSET_NAME, "utf8mb4");
  if (url.option("ssl_cert") != nullptr) set(MYSQL_OPT_SSL_CERT, url.option("ssl_cert"));
  if (url.option("ssl_key") != nullptr) set(MYSQL_OPT_SSL_KEY, url.option("ssl_key"));
  if (url.option("ssl_ca") != nullptr) {
    set(MYSQL_OPT_SSL_CA, url.option("ssl_ca"));
    set(MYSQL_OPT_SSL_ENFORCE, &yes);
    set(MYSQL_OPT_SSL_VERIFY_SERVER_CERT, &yes);
  }
  const bool connected =
      mysql_real_connect(handle.get(), url.option("socket") != nullptr ? nullptr : url.host.c_str(),
                         url.user.c_str(), url.password.c_str(),
                         url.database.empty() ? nullptr : url.database.c_str(), url.port,
                         url.option("socket"), CLIENT_MULTI_STATEMENTS | CLIENT_FOUND_ROWS) != nullptr;
  if (connected) keep_alive(mysql_get_socket(handle.get()));
  return handle;
}

/// The first item of that kind in the latest reply, or with `next` the one after that.
std::optional<std::string> tracked(MYSQL* handle, enum_session_state_type kind, bool next = false) {
  const char* text = nullptr;
  std::size_t length = 0;
  if ((next ? mysql_session_track_get_next : mysql_session_track_get_first)(handle, kind, &text, &length) !=
      0)
    return std::nullopt;
  return std::string{text, length};
}

/// The first of these is also for other options.
bool is_read_only_error(const Reply& reply) {
  return (reply.error == code::server_is_read_only && reply.message.find("read-only") != std::string::npos) ||
         reply.error == code::transaction_is_read_only || reply.error == code::running_read_only;
}

/// The server would drop the connection, often before the client has read why.
void check_size(const Statement& statement, std::size_t longest_packet) {
  std::size_t size = 0;
  for (const Parameter& parameter : statement.parameters) size += parameter.data().size();
  size = std::max(size, statement.sql.size());
  if (size <= longest_packet) return;
  throw IllegalState{"a statement of " + std::to_string(size) +
                     " bytes is over the server's max_allowed_packet of " + std::to_string(longest_packet) +
                     "\nhint: raise that, or send less at once"};
}

/// The server keeps what it made of a parameter's type.
std::string cache_key(const Statement& statement) {
  std::string key = statement.sql + '\0';
  for (const Parameter& parameter : statement.parameters) key += static_cast<char>(parameter.kind());
  return key;
}

/// The server does not answer this, so it does not wait.
void close_statement(MYSQL_STMT* statement) { mysql_stmt_close(statement); }

/// OpenSSL takes any error that is left in the thread's queue for one of the next read, and Connector/C never
/// empties that. So one connection that broke, or the application's own use of OpenSSL, would break the
/// others.
void forget_tls_errors() {
  static const auto clear = reinterpret_cast<void (*)()>(::dlsym(RTLD_DEFAULT, "ERR_clear_error"));
  if (clear != nullptr) clear();
}

unsigned status_of(MYSQL* handle) {
  unsigned status = 0;
  mariadb_get_infov(handle, MARIADB_CONNECTION_SERVER_STATUS, &status);
  return status;
}

}  // namespace

Task<std::unique_ptr<Connection>> Connection::open(const Url& url, RunId run, const PoolOptions& options,
                                                   sql::Purpose purpose, Limits limits) {
  // The non-blocking connect blocks on DNS.
  auto connect = [url](const Credentials& login) { return connect_blocking(url, login); };
  const Deadline deadline = after(std::chrono::seconds{url.connect_timeout} + first_reply_patience);
  const std::uint64_t forks = fork_count();
  const Limits patience{std::min(deadline, limits.deadline), limits.interrupt};
  sql::Dialled<Handle> dialled =
      co_await sql::dial<Handle>(options.credentials, std::move(connect), patience);
  const auto fail = [&](const std::string& why, unsigned number = code::connection_lost) {
    throw MariaDbError{"cannot connect to " + url.address() + ": " + why, number, "08001"};
  };
  if (const auto* trouble = std::get_if<std::string>(&dialled)) fail(*trouble);
  auto& handle = std::get<Handle>(dialled);
  if (const unsigned number = mysql_errno(handle.get()); number != 0)
    fail(
        mysql_error(handle.get()) + std::string{"\nhint: check that the server runs, and the resource's url"},
        number);
  if (mariadb_connection(handle.get()) != 0 &&
      mysql_get_server_version(handle.get()) < first_version_that_keeps_prepared_work)
    fail(
        "before MariaDB 10.5, a prepared branch rolls back when its client disconnects\nhint: upgrade the "
        "server");

  auto connection =
      std::make_unique<Connection>(std::move(handle), url.address(), run, options.statement_cache);
  connection->has_own_settings_ = purpose != sql::Purpose::transactions;
  if (const char* zone = url.option("time_zone"))
    connection->wanted_zone_ = std::string_view{zone} == "UTC" ? "+00:00" : zone;
  if (fork_count() != forks) connection->spoil();  // A child may hold a copy of the socket.
  limits.deadline = std::min(limits.deadline, after(first_reply_patience));
  const Reply reply = co_await connection->set_up(limits);
  if (!reply.ok()) fail(reply.message, reply.error);
  if (reply.text(Fact::session) != connection->id_)
    fail("a proxy moves the connection between sessions\nhint: point the url at the server itself");
  connection->identity_ = {reply.text(Fact::server),
                           reply.text(Fact::server) + "/" + reply.text(Fact::process)};
  connection->has_binary_log_ = reply.text(Fact::logs) == "1";
  connection->log_position_ = reply.text(Fact::position);
  connection->first_database_ = reply.text(Fact::database);
  connection->first_role_ = reply.text(Fact::role);
  connection->survives_reset_ = reply.text(Fact::has_script) == "0";
  connection->set_names({connection->ticket_, "session " + connection->id_},
                        connection->identity_.party_of(connection->id_));
  if (mariadb_connection(connection->handle_.get()) == 0) co_return connection;

  const Reply look = co_await connection->script("SHOW ENGINE INNODB MUTEX", limits);
  if (connection->is_broken()) fail(look.message, look.error);
  connection->is_blind_to_innodb_ = !look.ok();
  co_return connection;
}

Connection::Connection(Handle handle, std::string address, RunId run, std::size_t cache_size)
    : address_(std::move(address)),
      id_(std::to_string(mysql_thread_id(handle.get()))),
      label_("'" + sql::tag_of(run) + ":" + id_ + "'"),
      ticket_("'" + sql::tag_of(run) + ":#" + to_string(detail::random_run_id()) + "'"),
      cache_size_(cache_size),
      is_encrypted_(mysql_get_ssl_cipher(handle.get()) != nullptr),
      handle_(std::move(handle)),
      uninherited_(mysql_get_socket(handle_.get())) {}

/// The handle goes first, so that its statements are closed with no word to the server.
Connection::~Connection() { handle_.reset(); }

Task<Reply> Connection::set_up(Limits limits) {
  // MariaDB has no lasting id of its own.
  const bool is_mariadb = mariadb_connection(handle_.get()) != 0;
  const char* identity = is_mariadb ? "CONCAT(@@hostname, ':', @@datadir)" : "@@server_uuid";
  // The end of a UUID is the server's network address, and a number that it draws when it starts.
  std::string sql =
      "SET NAMES utf8mb4, autocommit = 1, completion_type = 0, unique_checks = 1,"
      " session_track_transaction_info = STATE, session_track_state_change = 1,"
      " session_track_system_variables = 'time_zone,character_set_client'";
  if (!wanted_zone_.empty()) sql += ", time_zone = '" + wanted_zone_ + "'";
  if (!first_database_.empty()) sql += "; USE " + sql::quoted_name(first_database_, '`');
  sql += std::string{"; SELECT "} + identity +
         ", CONNECTION_ID(), CONCAT(@@port, SUBSTRING(UUID(), 19)), @@log_bin, " +
         (is_mariadb ? synced_log_position : "NULL") +
         ", DATABASE(), CURRENT_ROLE(), @@time_zone, @@system_time_zone, COALESCE(LENGTH(@@init_connect), 0) "
         "> 0,"
         " @@max_allowed_packet, @@max_prepared_stmt_count DIV (@@max_connections + 1), " +
         marking() + " LIMIT 1" + (has_own_settings_ ? own_settings : "");
  Reply reply = co_await script(std::move(sql), limits);
  has_changed_ = false;
  may_have_missed_a_report_ = false;
  has_insert_id_ = false;
  if (!reply.ok()) co_return reply;
  zone_ = reply.text(Fact::zone);
  system_zone_ = reply.text(Fact::system_zone);
  longest_packet_ = reply.result[0][Fact::longest_packet].as<std::size_t>();
  // The limit is for the whole server, and each session needs one more to run a statement at all.
  cache_size_ =
      std::min(cache_size_,
               std::max<std::size_t>(reply.result[0][Fact::share_of_statements].as<std::size_t>(), 1) - 1);
  co_return reply;
}

Task<> Connection::learn_zone(const Statement& next, Limits limits) {
  const bool binds_an_instant =
      std::ranges::count(next.parameters, Parameter::Kind::instant, &Parameter::kind) > 0;
  if (zone_.empty()) {
    // The server reports it. A SELECT would change what FOUND_ROWS() gives.
    co_await script("SET time_zone = @@time_zone", limits);
  } else if (binds_an_instant && may_have_missed_a_report_) {
    const Reply reply = co_await script("SELECT @@time_zone LIMIT 1", limits);
    zone_ = reply.ok() ? reply.text() : "";
    may_have_missed_a_report_ = false;
  }
}

bool Connection::is_in_utc() const {
  return sql::is_one_of(zone_ == "SYSTEM" ? system_zone_ : zone_, {"UTC", "Etc/UTC", "+00:00"});
}

bool Connection::copies_online() const {
  return mariadb_connection(handle_.get()) != 0 &&
         mysql_get_server_version(handle_.get()) >= first_version_that_copies_online;
}

std::string Connection::marking() const {
  return "GET_LOCK(" + label_ + ", 0), GET_LOCK(" + ticket_ + ", 0)";
}

Task<> Connection::mark_again(Limits limits) {
  const Reply reply = co_await script("DO " + marking(), limits);
  if (!reply.ok() && !is_broken()) broken_ = reply.message;
}

int Connection::socket() const { return mysql_get_socket(handle_.get()); }

std::exception_ptr Connection::loss() const {
  return std::make_exception_ptr(MariaDbError{"the connection to " + address_ + " was lost: " + broken_,
                                              code::connection_lost, "08S01"});
}

/// With TLS, Connector/C leaves the socket blocking after each of its blocking calls, such as the connect.
void Connection::keep_from_blocking() const {
  if (const int flags = ::fcntl(socket(), F_GETFL); flags >= 0 && (flags & O_NONBLOCK) == 0)
    ::fcntl(socket(), F_SETFL, flags | O_NONBLOCK);
}

bool Connection::is_in_transaction() const {
  return (status_of(handle_.get()) & SERVER_STATUS_IN_TRANS) != 0;
}

void Connection::check_for_goodbye() {
  pollfd socket{mysql_get_socket(handle_.get()), POLLRDHUP, 0};
  if (!is_broken() && ::poll(&socket, 1, 0) > 0) broken_ = "the server has closed it";
}

template <class Result, class Subject, class... Arguments>
Task<Result> Connection::call(int (*start)(Result*, Subject*, Arguments...),
                              int (*resume)(Result*, Subject*, int), Limits limits, Subject* subject,
                              std::type_identity_t<Arguments>... arguments) {
  Result result{};
  const std::function<int(int)> go_on = [&](int status) {
    if (is_encrypted_) forget_tls_errors();
    return resume(&result, subject, status);
  };
  if (is_encrypted_) {
    keep_from_blocking();
    forget_tls_errors();
  }
  const int status = start(&result, subject, arguments...);
  if (status != 0) co_await finish_call(status, go_on, limits);
  co_return result;
}

Task<> Connection::finish_call(int status, const std::function<int(int)>& resume, Limits limits) {
  constexpr int ready = MYSQL_WAIT_READ | MYSQL_WAIT_WRITE;
  // Connector/C cannot drop a call in the middle. On a socket that is shut, the call fails at once.
  const auto cut = [&](Connection* self) {
    self->set_waiting_since(no_deadline);
    if (status == 0) return;
    self->broken_ =
        Deadline::clock::now() < limits.deadline ? "the call was cut short" : "it did not answer in time";
    ::shutdown(mysql_get_socket(self->handle_.get()), SHUT_RDWR);
    while (status != 0) status = resume(status & ready);
  };
  const std::unique_ptr<Connection, decltype(cut)> unless_it_ends{this, cut};
  set_waiting_since(Deadline::clock::now());
  while (status != 0) {
    const Woken woken = co_await wait({.descriptor = mysql_get_socket(handle_.get()),
                                       .or_writable = (status & MYSQL_WAIT_WRITE) != 0,
                                       .interrupt = limits.interrupt,
                                       .deadline = limits.deadline});
    if (woken != Woken::ready) break;
    status = resume(status & ready);
  }
}

Reply Connection::failure(Reply reply, MYSQL_STMT* prepared) {
  MYSQL* handle = handle_.get();
  reply.error = prepared != nullptr ? mysql_stmt_errno(prepared) : mysql_errno(handle);
  reply.sqlstate = prepared != nullptr ? mysql_stmt_sqlstate(prepared) : mysql_sqlstate(handle);
  reply.message = prepared != nullptr ? mysql_stmt_error(prepared) : mysql_error(handle);
  may_have_missed_a_report_ = true;
  reply.takes_no_writes = !only_reads() && is_read_only_error(reply);
  if (reply.takes_no_writes) note_refused_write();
  if (!is_broken() && reply.refused()) return reply;
  if (!is_broken()) broken_ = reply.message.empty() ? "no reason was given" : reply.message;
  reply.error = code::connection_lost;
  reply.sqlstate = "08S01";
  reply.message = "the connection to " + address_ + " was lost: " + broken_;
  return reply;
}

void Connection::note_success(Reply& reply, bool had_rows) {
  ++reply.succeeded;
  may_have_missed_a_report_ = may_have_missed_a_report_ || had_rows;
  reply.warnings = mysql_warning_count(handle_.get());
  reply.has_warned |= reply.warnings > 0;
  if ((status_of(handle_.get()) & SERVER_SESSION_STATE_CHANGED) == 0) return;
  reply.flags_were_lost |= had_rows;
  if (had_rows) return;
  MYSQL* handle = handle_.get();
  if (auto flags = tracked(handle, SESSION_TRACK_TRANSACTION_STATE)) reply.flags = std::move(flags);
  has_changed_ = has_changed_ || tracked(handle, SESSION_TRACK_STATE_CHANGE);
  constexpr auto variables = SESSION_TRACK_SYSTEM_VARIABLES;
  for (auto name = tracked(handle, variables); name; name = tracked(handle, variables, true)) {
    const std::optional<std::string> value = tracked(handle, variables, true);
    if (name == "time_zone") zone_ = value.value_or("");
  }
}

Task<Reply> Connection::script(std::string sql, Limits limits) {
  Reply reply;
  if (is_broken()) co_return failure(reply);
  MYSQL* handle = handle_.get();
  int status =
      co_await call(mysql_real_query_start, mysql_real_query_cont, limits, handle, sql.data(), sql.size());
  while (status == 0) {
    const bool has_rows = mysql_field_count(handle) > 0;
    if (has_rows) {
      MYSQL_RES* stored = co_await call(mysql_store_result_start, mysql_store_result_cont, limits, handle);
      const std::unique_ptr<MYSQL_RES, void (*)(MYSQL_RES*)> rows{stored, mysql_free_result};
      if (!rows) break;
      if (reply.result.empty()) reply.result = {rows_of(stored), 0, 0};
    }
    note_success(reply, has_rows);
    if (mysql_more_results(handle) == 0) co_return reply;
    status = co_await call(mysql_next_result_start, mysql_next_result_cont, limits, handle);
  }
  co_return failure(std::move(reply));
}

Task<Reply> Connection::prepare(const std::string& sql, Prepared& prepared, Limits limits) {
  for (;; cache_.clear()) {
    prepared.reset(mysql_stmt_init(handle_.get()));
    const int status = co_await call(mysql_stmt_prepare_start, mysql_stmt_prepare_cont, limits,
                                     prepared.get(), sql.data(), sql.size());
    Reply reply = status == 0 ? Reply{} : failure({}, prepared.get());
    if (reply.error != code::too_many_statements || cache_.empty()) co_return reply;
  }
}

Task<Reply> Connection::execute(const Statement& statement, Limits limits) {
  constexpr std::size_t longest_kept = 16384;
  if (is_broken()) co_return failure({});
  Prepared prepared{nullptr, close_statement};
  check_size(statement, longest_packet_);
  Binding binding{statement.parameters, is_in_utc()};
  std::string key = cache_key(statement);
  if (has_changed_) cache_.clear();
  if (auto cached = cache_.extract(key)) {
    prepared = std::move(cached.mapped());
  } else {
    Reply reply = co_await prepare(statement.sql, prepared, limits);
    if (!reply.ok()) co_return reply;
  }

  Reply reply = co_await run(prepared.get(), binding, limits);
  // The server prepares again after a schema change, but Connector/C fails if that adds a column.
  const bool has_fixed_columns =
      mysql_stmt_field_count(prepared.get()) == 0 || statement.sql.find('*') == std::string::npos;
  if (reply.ok() && reply.succeeded == 1 && has_fixed_columns && cache_size_ > 0 && !has_changed_ &&
      statement.sql.size() <= longest_kept) {
    if (cache_.size() == cache_size_) cache_.clear();
    cache_.emplace(std::move(key), std::move(prepared));
  }
  co_return reply;
}

Task<Reply> Connection::run(MYSQL_STMT* prepared, Binding& binding, Limits limits) {
  if (mysql_stmt_param_count(prepared) != binding.size()) {
    throw IllegalState{"the statement has " + std::to_string(mysql_stmt_param_count(prepared)) +
                       " question marks, and got " + std::to_string(binding.size()) + " values"};
  }
  Reply reply;
  if (mysql_stmt_bind_param(prepared, binding.data()) != 0) co_return failure(reply, prepared);
  int status = co_await call(mysql_stmt_execute_start, mysql_stmt_execute_cont, limits, prepared);
  while (status == 0) {
    const bool has_rows = mysql_stmt_field_count(prepared) > 0;
    if (has_rows)
      status = co_await call(mysql_stmt_store_result_start, mysql_stmt_store_result_cont, limits, prepared);
    if (status != 0) break;
    note_success(reply, has_rows);
    const std::uint64_t affected = mysql_stmt_affected_rows(prepared);
    std::vector<SqlRow> rows = has_rows ? rows_of(prepared, is_in_utc()) : std::vector<SqlRow>{};
    has_insert_id_ = has_insert_id_ || mysql_stmt_insert_id(prepared) != 0;
    if (reply.succeeded == 1) reply.result = {std::move(rows), affected, mysql_stmt_insert_id(prepared)};
    if (mysql_more_results(handle_.get()) == 0) co_return reply;
    status = co_await call(mysql_stmt_next_result_start, mysql_stmt_next_result_cont, limits, prepared);
  }
  co_return failure(std::move(reply), prepared);
}

Task<> Connection::reset(Limits limits) {
  if (!survives_reset_) co_return spoil();
  cache_.clear();
  const int status =
      co_await call(mysql_reset_connection_start, mysql_reset_connection_cont, limits, handle_.get());
  if (status != 0) co_return spoil();
  const Reply reply = co_await set_up(limits);
  // A reset undoes neither of these.
  if (!reply.ok() || reply.text(Fact::database) != first_database_ || reply.text(Fact::role) != first_role_)
    spoil();
}

}  // namespace troth::mariadb
