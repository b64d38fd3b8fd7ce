#include "resources/mariadb/trip.hpp"

#include "resources/mariadb/binding.hpp"
#include "resources/mariadb/derived_columns.hpp"

#include <charconv>

namespace troth::mariadb {
namespace {

using Kind = Request::Kind;

/// With no more on their way, neither side waits to write while the other does. Only the last has rows.
constexpr std::size_t most_unanswered = 64;
constexpr std::size_t most_unanswered_bytes = 32768;

std::size_t size_of(const Statement& statement) {
  std::size_t size = 0;
  for (const Parameter& parameter : statement.parameters) size += parameter.data().size();
  return std::max(size, statement.sql.size());
}

Reply flawed(std::exception_ptr flaw) { return {.flaw = std::move(flaw)}; }

Reply flawed(const std::string& why) { return flawed(std::make_exception_ptr(IllegalState{why})); }

/// The server would drop the connection, often before the client has read why.
Reply too_long(std::size_t size, std::size_t longest_packet) {
  return flawed("a statement of " + std::to_string(size) +
                " bytes is over the server's max_allowed_packet of " + std::to_string(longest_packet) +
                "\nhint: raise that, or send less at once");
}

/// MySQL says these just before it closes the connection. MariaDB has other errors by the same numbers.
bool is_mysqls_goodbye(unsigned error) {
  return error == code::mysql_session_killed || error == code::mysql_idle_too_long ||
         error == code::mysql_over_global_memory || error == code::mysql_over_session_memory;
}

/// The second number of a summary such as "Rows matched: 2  Changed: 1  Warnings: 0", in any language.
std::uint64_t updated_rows_in(const char* summary) {
  constexpr std::string_view digits = "0123456789";
  const std::string_view text = summary != nullptr ? summary : "";
  const std::size_t at =
      text.find_first_of(digits, text.find_first_not_of(digits, text.find_first_of(digits)));
  std::uint64_t number = 0;
  if (at != std::string_view::npos) std::from_chars(&text[at], text.data() + text.size(), number);
  return number;
}

/// The server does not answer this, so it does not wait.
void close_statement(MYSQL_STMT* statement) { mysql_stmt_close(statement); }

}  // namespace

Reply loss_of(const Line& line, Reply so_far) {
  so_far.error = code::connection_lost;
  so_far.sqlstate = "08S01";
  so_far.message = "the connection to " + line.address + " was lost: " + line.wire.breakage();
  return so_far;
}

Task<std::vector<Reply>> Trip::travel() {
  replies_.reserve(requests_.size());
  for (const Request& request : requests_) {
    const std::size_t size = size_of(request.statement);
    if (unanswered_.size() >= most_unanswered || unanswered_bytes_ + size > most_unanswered_bytes)
      co_await read_all();
    if (has_failed_) break;
    unanswered_bytes_ += size;
    Task<> step = is_broken()                       ? lose("")
                  : size > line_.longest_packet     ? give_up(too_long(size, line_.longest_packet))
                  : request.kind == Kind::statement ? send_statement(request)
                                                    : send_text(request);
    co_await std::move(step);
  }
  co_await read_all();
  co_return std::move(replies_);
}

Task<> Trip::give_up(Reply why) {
  co_await read_all();
  replies_.push_back(std::move(why));
  has_failed_ = true;
}

Task<> Trip::lose(const char* why) {
  wire_.note_broken(why);
  return give_up(loss_of(line_));
}

Limits Trip::limits_for(const Request& request) const {
  Limits limits = patience_.limits;
  const Duration own = request.is_the_users() ? patience_.for_a_statement : patience_.for_a_script;
  if (own > Duration::zero()) limits.deadline = std::min(limits.deadline, after(own));
  return limits;
}

Task<> Trip::send_text(const Request& request) {
  if (request.is_the_users()) co_await read_all();
  if (has_failed_) co_return;
  const int status = co_await wire_.send_text(request.statement.sql, limits_for(request));
  if (status != 0) co_return co_await lose(mysql_error(wire_.handle()));
  unanswered_.push_back({&request, nullptr, false});
  if (request.is_the_users()) co_await read_all();
}

/// To prepare changes nothing, so that may follow any request.
Task<StatementCache::Prepared> Trip::prepare(const Request& request) {
  for (;; line_.cache.clear()) {
    const StatementCache::Prepared prepared{mysql_stmt_init(wire_.handle()), close_statement};
    int status = co_await wire_.send_prepare(prepared.get(), request.statement.sql, patience_.limits);
    if (status != 0) wire_.note_broken(mysql_stmt_error(prepared.get()));
    co_await read_all();
    status = 1;
    if (!is_broken()) status = co_await wire_.read_prepared(prepared.get(), limits_for(request));
    Reply reply = status == 0 ? Reply{} : failure({});
    if (has_failed_) co_return nullptr;
    if (reply.ok()) {
      if (!line_.reports.has_changed) line_.cache.keep(request.statement, prepared);
      co_return prepared;
    }
    if (reply.error == code::too_many_statements && !line_.cache.is_empty()) continue;

    // MySQL prepares few kinds of statement. It has parsed this text by now, so that is just one.
    const bool runs_as_text =
        reply.error == code::cannot_be_prepared && wire_.is_mysql() && request.statement.parameters.empty();
    Task<> step = runs_as_text ? send_text(request) : give_up(std::move(reply));
    co_await std::move(step);
    co_return nullptr;
  }
}

Task<> Trip::send_statement(const Request& request) {
  const Statement& statement = request.statement;
  if (line_.reports.has_changed && unanswered_.empty()) line_.cache.clear();
  StatementCache::Prepared prepared = line_.reports.has_changed ? nullptr : line_.cache.find(statement);
  if (!prepared && !wire_.is_mysql()) {
    const std::optional<std::string> flaw = flaw_in_a_values_list(statement);
    if (flaw) co_return co_await give_up(flawed(*flaw));
  }
  if (!prepared) prepared = co_await prepare(request);
  if (!unanswered_.empty() && unanswered_.front().request->kind == Kind::risky_opening) co_await read_all();
  if (!prepared || has_failed_) co_return;

  std::optional<Binding> binding;
  Reply refusal;
  try {
    binding.emplace(statement.parameters, line_.reports.is_in_utc(), wire_.is_mysql());
  } catch (const IllegalState&) {
    refusal = flawed(std::current_exception());
  }
  if (const auto marks = mysql_stmt_param_count(prepared.get()); binding && marks != binding->size()) {
    refusal = flawed("the statement has " + std::to_string(marks) + " question marks, and got " +
                     std::to_string(binding->size()) + " values");
  }
  if (!refusal.ok()) co_return co_await give_up(std::move(refusal));

  int status = mysql_stmt_bind_param(prepared.get(), binding->data()) != 0 ? 1 : 0;
  if (status == 0) status = co_await wire_.send_execute(prepared.get(), limits_for(request));
  if (status != 0) co_return co_await lose(mysql_stmt_error(prepared.get()));
  const bool has_rows = mysql_stmt_field_count(prepared.get()) > 0;
  unanswered_.push_back({&request, std::move(prepared), binds_an_instant(statement)});
  if (has_rows) co_await read_all();
}

Task<> Trip::read_all() {
  const std::size_t first = replies_.size();
  for (const Sent& sent : unanswered_) {
    const bool misreads_its_values = sent.assumes_utc && !line_.reports.is_in_utc();
    Reply reply;
    if (is_broken()) {
      reply = loss_of(line_);
    } else {
      Task<Reply> step = sent.prepared ? read_execution(sent.prepared.get(), limits_for(*sent.request))
                                       : read_text(*sent.request);
      reply = co_await std::move(step);
    }
    if (reply.ok() && misreads_its_values)
      reply =
          flawed("a statement binds a sys_time, and one that was deferred before it changed the time zone");
    has_failed_ |= !reply.ok();
    replies_.push_back(std::move(reply));
  }
  for (std::size_t i = 0; i < unanswered_.size(); ++i) {
    const Reply& reply = replies_[first + i];
    if (unanswered_[i].prepared && (!reply.ok() || reply.succeeded != 1))
      line_.cache.drop(unanswered_[i].request->statement);
  }
  unanswered_.clear();
  unanswered_bytes_ = 0;
}

Task<Reply> Trip::read_text(const Request& request) {
  MYSQL* handle = wire_.handle();
  const Limits limits = limits_for(request);
  const bool is_boundary = request.kind == Kind::boundary || request.kind == Kind::risky_opening;
  const bool had_changed = line_.reports.has_changed;
  Reply reply;
  int status = co_await wire_.read_text(limits);
  while (status == 0) {
    const bool has_rows = mysql_field_count(handle) > 0;
    if (has_rows) {
      MYSQL_RES* stored = co_await wire_.read_text_rows(limits);
      const std::unique_ptr<MYSQL_RES, void (*)(MYSQL_RES*)> rows{stored, mysql_free_result};
      if (!rows) break;
      if (reply.result.empty()) reply.result = {rows_of(stored), mysql_num_rows(stored), 0};
    } else if (request.is_the_users() && reply.succeeded == 0) {
      line_.reports.has_insert_id |= mysql_insert_id(handle) != 0;
      reply.result = {{}, mysql_affected_rows(handle), mysql_insert_id(handle)};
    }
    const bool had_missed_one = line_.reports.may_have_missed_one;
    note_success(reply, has_rows);
    if (!request.is_the_users()) line_.reports.may_have_missed_one = had_missed_one;
    if (is_boundary) {
      line_.reports.has_changed = had_changed;
      line_.reports.flags = {};
    }
    if (mysql_more_results(handle) == 0) co_return reply;
    status = co_await wire_.read_next_text(limits);
  }
  co_return failure(std::move(reply));
}

Task<Reply> Trip::read_execution(MYSQL_STMT* prepared, Limits limits) {
  Reply reply;
  int status = co_await wire_.read_executed(prepared, limits);
  while (status == 0) {
    const bool has_rows = mysql_stmt_field_count(prepared) > 0;
    if (has_rows) status = co_await wire_.read_rows(prepared, limits);
    if (status != 0) break;
    note_success(reply, has_rows);
    const std::uint64_t affected = mysql_stmt_affected_rows(prepared);
    std::vector<SqlRow> rows;
    try {
      if (has_rows) rows = rows_of(prepared, line_.reports.is_in_utc(), wire_.is_mysql());
    } catch (const IllegalState&) {
      // A procedure runs on meanwhile, so the rest of its reply must still be read.
      reply.flaw = std::current_exception();
      mysql_stmt_free_result(prepared);
    }
    line_.reports.has_insert_id |= mysql_stmt_insert_id(prepared) != 0;
    if (reply.succeeded == 1) {
      reply.result = {std::move(rows), affected, mysql_stmt_insert_id(prepared)};
      reply.updated_rows = updated_rows_in(mysql_info(wire_.handle()));
    }
    if (mysql_more_results(wire_.handle()) == 0) co_return reply;
    status = co_await wire_.read_next(prepared, limits);
  }
  co_return failure(std::move(reply), prepared);
}

void Trip::note_success(Reply& reply, bool had_rows) {
  ++reply.succeeded;
  reply.warnings = mysql_warning_count(wire_.handle());
  reply.has_warned |= reply.warnings > 0;
  if (!had_rows) return line_.reports.hear(wire_.handle());
  line_.reports.may_have_missed_one = true;
  reply.had_rows = true;
  reply.flags_were_lost |= (wire_.status() & SERVER_SESSION_STATE_CHANGED) != 0;
}

Reply Trip::failure(Reply reply, MYSQL_STMT* prepared) {
  MYSQL* handle = wire_.handle();
  reply.flaw = nullptr;
  reply.error = prepared != nullptr ? mysql_stmt_errno(prepared) : mysql_errno(handle);
  reply.sqlstate = prepared != nullptr ? mysql_stmt_sqlstate(prepared) : mysql_sqlstate(handle);
  reply.message = prepared != nullptr ? mysql_stmt_error(prepared) : mysql_error(handle);
  line_.reports.may_have_missed_one = true;
  if (wire_.is_mysql() && reply.error == code::mysql_temporary_table_in_xa)
    reply.message += "\nhint: use a common table expression or a lasting table, or a not_supported scope";
  const bool lives_on = reply.refused() && !(wire_.is_mysql() && is_mysqls_goodbye(reply.error));
  if (!is_broken() && lives_on) return reply;
  wire_.note_broken(reply.message);
  return loss_of(line_, std::move(reply));
}

}  // namespace troth::mariadb
