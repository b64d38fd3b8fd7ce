#include "resources/postgres/connection.hpp"

#include "resources/detached.hpp"
#include "resources/postgres/locks.hpp"
#include "resources/postgres/marks.hpp"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>

namespace troth::postgres {
namespace {

using Handle = std::unique_ptr<PGconn, void (*)(PGconn*)>;

/// A cancel that arrives just before its statement is ignored, so it is repeated.
constexpr Duration cancel_interval{200};
constexpr Duration cancel_patience{2000};
constexpr Duration first_reply_patience{5000};
constexpr Duration longest_nap{1000};

constexpr std::string_view guard_error = "troth.the_pooler_leads_to_another_server";

std::string fingerprint() { return "concat(" + start_of_server() + ", '/', pg_catalog.current_database())"; }

Handle connect_blocking(const Url::Settings& settings) {
  std::vector<const char*> keys;
  std::vector<const char*> values;
  for (const auto& [key, value] : settings) {
    keys.push_back(key.c_str());
    values.push_back(value.c_str());
  }
  keys.push_back(nullptr);
  values.push_back(nullptr);
  return {PQconnectdbParams(keys.data(), values.data(), 0), PQfinish};
}

std::string message_of(const PGconn* handle) {
  std::string message = PQerrorMessage(handle);
  return message.substr(0, message.find('\n'));
}

/// With no name, the text is sent.
bool send_statement(PGconn* handle, const Statement& statement, const std::string& name) {
  std::vector<const char*> values;
  std::vector<int> lengths;
  std::vector<int> formats;
  for (const Parameter& parameter : statement.parameters) {
    values.push_back(parameter.kind() == Parameter::Kind::null ? nullptr : parameter.data().c_str());
    lengths.push_back(static_cast<int>(parameter.data().size()));
    formats.push_back(parameter.kind() == Parameter::Kind::bytes ? 1 : 0);
  }
  if (!name.empty()) {
    return PQsendQueryPrepared(handle, name.c_str(), static_cast<int>(values.size()), values.data(),
                               lengths.data(), formats.data(), 0) == 1;
  }
  return PQsendQueryParams(handle, statement.sql.c_str(), static_cast<int>(values.size()), nullptr,
                           values.data(), lengths.data(), formats.data(), 0) == 1;
}

}  // namespace

const std::string& identity_columns() {
  // The background writer's statistics are reset when the server recovers from any crash.
  static const std::string columns =
      "(SELECT system_identifier FROM pg_catalog.pg_control_system())::text || '/' ||"
      " (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())::text,"
      " CASE WHEN NOT pg_catalog.pg_is_in_recovery()"
      " THEN left(pg_catalog.pg_walfile_name(pg_catalog.pg_current_wal_lsn()), 8) END,"
      " concat(" +
      start_of_server() + ", '/', " + microseconds_of("pg_catalog.pg_stat_get_bgwriter_stat_reset_time()") +
      ")";
  return columns;
}

struct Connection::Progress {
  struct Sent {
    const std::string* sql;
    std::string name;
    bool is_new;              // It is being prepared under that name.
    bool awaits_parse;        // That has an answer of its own.
    bool ends_group = false;  // The server's word that it is ready follows its reply.
  };

  std::vector<Sent> sent{};
  Conversation heard{};
  bool awaits_sync = false;
  Reply parse_error{};
  bool is_simple = false;
  int syncs_due = 0;
  bool in_result = false;  // libpq ends the results of each statement with a null.
};

Task<std::unique_ptr<Connection>> Connection::open(const Url& url, std::string label, Limits limits) {
  // libpq's own non-blocking connect blocks on DNS, and gives up on no silent host of a list.
  Url::Settings settings = url.settings();
  settings["application_name"] = label;
  auto connect = [settings = std::move(settings)] { return connect_blocking(settings); };
  const std::uint64_t forks = fork_count();
  std::optional<Handle> handle =
      co_await resources::detached(std::move(connect), limits.deadline, limits.interrupt);
  const auto fail = [&](const std::string& why) {
    std::rethrow_exception(broken_connection("cannot connect to " + url.address() + ": " + why));
  };
  if (!handle) fail("the attempt was cut short");
  if (PQstatus(handle->get()) != CONNECTION_OK) {
    fail(message_of(handle->get()) + "\nhint: check that the server runs, and the resource's url");
  }
  if (PQserverVersion(handle->get()) < 130000) fail("the server is older than PostgreSQL 13");

  auto connection = std::make_unique<Connection>(handle->release(), url.address(), std::move(label));
  if (fork_count() != forks) connection->spoil();  // A child may hold a copy of the socket.
  std::string question = "SELECT " + identity_columns() + ", pg_catalog.pg_backend_pid(), " +
                         start_of_server() + ", " + microseconds_of("pg_catalog.clock_timestamp()") + ", " +
                         fingerprint();
  limits.deadline = std::min(limits.deadline, after(first_reply_patience));
  const Reply reply = co_await connection->command(std::move(question), limits);
  if (!reply.ok()) fail(describe(connection->error_of(reply, "")));
  if (reply.text(1).empty()) fail("the server is a standby\nhint: point the url at the primary");
  connection->introduce(reply);
  co_return connection;
}

void Connection::introduce(const Reply& facts) {
  identity_ = {facts.text(0), facts.text(1), facts.text(2)};
  const std::string process = facts.text(3);
  if (process == std::to_string(PQbackendPID(handle()))) {
    // A later session, or one of another server, may get the same process id.
    return set_names({"pid = " + process + " AND " + start_of_server() + " = " + facts.text(4) + " AND " +
                          microseconds_of("backend_start") + " <= " + facts.text(5),
                      "session " + process},
                     party_of(facts.text(4), process));
  }

  const RunId ticket = detail::random_run_id();
  const std::string name = "#" + to_string(ticket) + " " + label_.substr(label_.rfind("troth:"));
  const auto key = static_cast<std::uint64_t>(ticket);
  set_names({"application_name = '" + name + "' OR " + holds_mark(key), "session " + quote(name), true},
            name);
  guard_ = Statement{"SELECT " + taking_mark(key) + ", CASE WHEN " + fingerprint() +
                         " <> $1 THEN pg_catalog.current_setting('" + std::string{guard_error} + "') END",
                     facts.text(6)};
}

Request Connection::guard() const {
  Request request{guard_};
  request.is_a_guard = true;
  return request;
}

Connection::Connection(PGconn* handle, std::string address, std::string label)
    : address_(std::move(address)), label_(std::move(label)), handle_(handle, PQfinish) {
  PQsetNoticeReceiver(handle, on_notice, this);
}

void Connection::on_notice(void* self, const PGresult* notice) {
  // The warning's text is translated, and its SQLSTATE is the generic one.
  const char* source = PQresultErrorField(notice, PG_DIAG_SOURCE_FUNCTION);
  if (source != nullptr && std::string_view{source} == "SyncRepWaitForLSN") {
    static_cast<Connection*>(self)->heard_standby_warning_ = true;
  }
}

Task<Reply> Connection::command(std::string sql, Limits limits) {
  std::vector<Request> requests;
  requests.emplace_back(std::move(sql)).is_a_command = true;
  Conversation conversation = co_await converse(requests, limits);
  co_return std::move(conversation.take_replies().front());
}

Task<> Connection::reset(Limits limits) {
  std::string discard = "DISCARD ALL";
  const Reply reply = co_await command(std::move(discard), limits);
  if (!reply.ok()) spoil();
  cache_.clear();
}

Task<Conversation> Connection::converse(const std::vector<Request>& requests, Limits limits) {
  Progress progress;
  progress.sent.reserve(requests.size());
  progress.heard.replies.reserve(requests.size());
  suspects_cache_ = false;
  if (!is_broken()) {
    busy_ = true;  // Stays so if the task is abandoned.
    heard_standby_warning_ = false;
    set_waiting_since(Deadline::clock::now());
    if (send(requests, progress)) {
      const Woken woken = co_await receive(progress, limits);
      if (woken != Woken::ready) co_await cancel(progress);
      if (woken != Woken::ready && progress.syncs_due > 0) broken_ = "the server did not answer in time";
      progress.heard.is_whole = progress.syncs_due == 0 && broken_.empty();
      progress.heard.has_standby_warning = heard_standby_warning_;
    }
    if (watcher_ && broken_.empty() &&
        (PQexitPipelineMode(handle()) != 1 || PQsetnonblocking(handle(), 0) != 0))
      note_break();
    busy_ = false;
    if (!watcher_) set_waiting_since(no_deadline);
  }
  progress.heard.replies.resize(requests.size());
  co_return std::move(progress.heard);
}

bool Connection::send(const std::vector<Request>& requests, Progress& progress) {
  // For the server, the simple protocol is cheaper. It would also run a user's "a; b", so it is only for
  // Troth's.
  if (requests.size() == 1 && requests.front().is_a_command) {
    progress.is_simple = true;
    progress.syncs_due = 1;
    progress.sent.push_back({&requests.front().statement.sql, "", false, false, true});
    const bool is_sent = PQsetnonblocking(handle(), 1) == 0 && PQexitPipelineMode(handle()) == 1 &&
                         PQsendQuery(handle(), requests.front().statement.sql.c_str()) == 1;
    if (!is_sent) note_break();
    return is_sent;
  }

  // A pooler may give the session away at a Sync, unless what follows has arrived with it.
  const auto cork = [&](int on) {
    if (is_pooled()) ::setsockopt(socket(), IPPROTO_TCP, TCP_CORK, &on, sizeof on);
  };
  const auto sync = [&] {
    ++progress.syncs_due;
    progress.sent.back().ends_group = true;
    return PQpipelineSync(handle()) == 1;
  };
  cork(1);
  bool sent = PQsetnonblocking(handle(), 1) == 0 && PQenterPipelineMode(handle()) == 1;
  for (const Request& request : requests) {
    if (request.stands_alone && &request != requests.data()) sent = sent && sync();
    sent = sent && send_one(request, progress);
  }
  sent = sent && sync();
  cork(0);
  if (!sent) note_break();
  return sent;
}

bool Connection::send_one(const Request& request, Progress& progress) {
  const std::string& sql = request.statement.sql;
  Progress::Sent& sent = progress.sent.emplace_back(Progress::Sent{&sql, "", false, false});
  if (request.caching != Caching::never) {
    const StatementCache::Entry* entry = cache_.find(sql);
    if (entry == nullptr) {
      const auto twin = std::ranges::find_if(
          progress.sent, [&](const auto& each) { return each.is_new && *each.sql == sql; });
      sent.name = twin != progress.sent.end() ? twin->name : cache_.reserve(sql);
      sent.awaits_parse = twin == progress.sent.end() && !sent.name.empty();
      sent.is_new = !sent.name.empty();
    }
    if (entry != nullptr && (request.caching == Caching::always || !entry->returns_rows))
      sent.name = entry->name;
  }
  if (sent.awaits_parse && PQsendPrepare(handle(), sent.name.c_str(), sql.c_str(), 0, nullptr) != 1)
    return false;
  return send_statement(handle(), request.statement, sent.name);
}

Task<Woken> Connection::receive(Progress& progress, Limits limits) {
  // With encryption, libpq may leave bytes that it has decrypted unread, and the socket does not show those.
  // So after a read it is asked again, at once and then ever more rarely.
  const bool may_hide_input = PQsslInUse(handle()) != 0 || PQgssEncInUse(handle()) != 0;
  std::optional<Duration> nap;
  for (;;) {
    const int unsent = PQflush(handle());
    if (unsent >= 0 && take_results(progress)) co_return Woken::ready;
    if (unsent < 0 || PQstatus(handle()) != CONNECTION_OK) break;
    // A socket that always has more would never let the wait see this.
    if (limits.interrupt != nullptr && limits.interrupt->is_set()) co_return Woken::interrupted;
    const Deadline until = nap ? std::min(after(*nap), limits.deadline) : limits.deadline;
    const Woken woken = co_await wait({.descriptor = PQsocket(handle()),
                                       .or_writable = unsent > 0,
                                       .interrupt = limits.interrupt,
                                       .deadline = until});
    if (woken == Woken::interrupted) co_return woken;
    if (woken == Woken::timed_out && Deadline::clock::now() >= limits.deadline) co_return woken;
    if (may_hide_input)
      nap = woken == Woken::ready ? Duration{0}
                                  : std::min(nap.value_or(Duration{0}) * 2 + Duration{1}, longest_nap);
    if (PQconsumeInput(handle()) != 1) break;
  }
  note_break();
  take_results(progress);  // The server's last words may say why.
  co_return Woken::ready;
}

/// Returns whether all have come.
bool Connection::take_results(Progress& progress) {
  while (progress.syncs_due > 0 && PQisBusy(handle()) == 0) {
    Reply reply{PQgetResult(handle())};
    if (reply.get() == nullptr) {
      if (progress.is_simple && progress.in_result) progress.syncs_due = 0;
      if (!std::exchange(progress.in_result, false)) break;
      continue;
    }
    const ExecStatusType status = PQresultStatus(reply.get());
    if (status == PGRES_PIPELINE_SYNC) {
      --progress.syncs_due;
      progress.awaits_sync = false;
    } else if (status == PGRES_COPY_IN || status == PGRES_COPY_OUT || status == PGRES_COPY_BOTH) {
      broken_ = "a COPY with the client needs a lent transaction";
      return true;
    } else if (!reply.ok() && !reply.refused() && status != PGRES_PIPELINE_ABORTED) {
      if (broken_.empty() || !reply.sqlstate().empty()) broken_ = describe(sql_error(reply.get(), ""));
      return true;
    } else {
      note_reply(progress, std::move(reply));
    }
  }
  return progress.syncs_due == 0;
}

void Connection::note_reply(Progress& progress, Reply reply) {
  progress.in_result = true;
  std::vector<Reply>& replies = progress.heard.replies;
  if (progress.awaits_sync) {
    (replies.size() == progress.sent.size() ? progress.heard.afterword : replies.back()) = std::move(reply);
    return;
  }
  if (replies.size() == progress.sent.size()) {
    broken_ = "the server answered more than it was asked";
    return;
  }
  has_moved_ |=
      is_pooled() && reply.sqlstate() == "42704" &&
      std::string_view{PQresultErrorMessage(reply.get())}.find(guard_error) != std::string_view::npos;
  Progress::Sent& sent = progress.sent[replies.size()];
  if (std::exchange(sent.awaits_parse, false)) {
    if (reply.refused()) progress.parse_error = std::move(reply);
    return;
  }
  if (PQresultStatus(reply.get()) == PGRES_PIPELINE_ABORTED)
    reply = std::exchange(progress.parse_error, Reply{});

  if (sent.is_new && reply.ok())
    cache_.add(*sent.sql, {sent.name, PQresultStatus(reply.get()) == PGRES_TUPLES_OK});
  // Its columns have changed (0A), it is gone (26), or its parameters' types no longer fit (22, 42) or exist
  // (XX).
  const std::string_view kind = reply.sqlstate().substr(0, 2);
  if (!sent.is_new && !sent.name.empty()) {
    suspects_cache_ |= kind == "0A" || kind == "26" || kind == "22" || kind == "42" || kind == "XX";
    // A parameter may still be of a domain, with its constraint, that the column has left.
    if (suspects_cache_ || PQresultErrorField(reply.get(), PG_DIAG_DATATYPE_NAME) != nullptr)
      cache_.mark_stale();
  }
  progress.awaits_sync = sent.ends_group;
  replies.push_back(std::move(reply));
}

Task<> Connection::cancel(Progress& progress) {
  spoil();  // A late cancel must not hit the next borrower.
  progress.heard.was_cancelled = true;
  const Deadline deadline = after(cancel_patience);
  while (progress.syncs_due > 0 && broken_.empty() && Deadline::clock::now() < deadline) {
    std::function<bool()> request = canceller();
    co_await resources::detached(std::move(request), deadline, nullptr);
    co_await receive(progress, {after(cancel_interval)});
  }
}

std::function<bool()> Connection::canceller() const {
  return [key = std::shared_ptr<PGcancel>{PQgetCancel(handle()), PQfreeCancel}] {
    std::array<char, 256> error{};
    return key && PQcancel(key.get(), error.data(), static_cast<int>(error.size())) == 1;
  };
}

void Connection::note_break() {
  if (broken_.empty()) broken_ = message_of(handle());
  if (broken_.empty()) broken_ = "it was closed";
}

void Connection::check_for_goodbye() {
  pollfd socket{PQsocket(handle()), POLLIN, 0};
  if (is_broken() || ::poll(&socket, 1, 0) == 0) return;
  // The first read may bring the server's reason, and only the second the end of the stream.
  if (PQconsumeInput(handle()) != 1 || PQconsumeInput(handle()) != 1) note_break();
}

std::exception_ptr Connection::error_of(const Reply& reply, const std::string& sql,
                                        const std::string& hint) const {
  if (has_moved_) {
    return std::make_exception_ptr(ServerChanged{"the server behind the pooler at " + address_ +
                                                 " has changed or restarted\nhint: retry the transaction"});
  }
  if (reply.refused()) return sql_error(reply.get(), sql, hint);
  return broken_connection("the connection to " + address_ +
                           " was lost: " + (broken_.empty() ? message_of(handle()) : broken_));
}

int Connection::on_event(PGEventId event, void* information, void* self) {
  if (event != PGEVT_RESULTCREATE) return 1;  // Results, and so their events, outlive the connection.
  const auto* connection = static_cast<const Connection*>(self);
  if (connection->watcher_ && !connection->busy_)
    connection->watcher_(static_cast<PGEventResultCreate*>(information)->result);
  return 1;
}

void Connection::start_loan(std::function<void(PGresult*)> watcher) {
  watcher_ = std::move(watcher);
  set_waiting_since(Deadline::clock::now());
  has_events_ = has_events_ || PQregisterEventProc(handle(), on_event, "troth", this) == 1;
  if (!has_events_ || PQexitPipelineMode(handle()) != 1 || PQsetnonblocking(handle(), 0) != 0) note_break();
}

void Connection::end_loan(std::unique_ptr<Facade> facade) {
  watcher_ = nullptr;
  set_waiting_since(no_deadline);
  last_loan_ = std::move(facade);
}

}  // namespace troth::postgres
