#include "resources/mariadb/detaching.hpp"

#include <set>

namespace troth::mariadb {
namespace {

/// The sessions that have a prepared transaction. The table innodb_trx would not do: it is a cache, which is
/// never renewed while anyone keeps reading it.
std::set<std::string> prepared_sessions_in(std::string_view status) {
  constexpr std::string_view entry_start = "\n---TRANSACTION ";
  constexpr std::string_view session_start = " thread id ";
  std::set<std::string> sessions;
  for (std::size_t at = status.find(entry_start); at != std::string_view::npos;) {
    const std::size_t next = status.find(entry_start, at + 1);
    const std::string_view entry = status.substr(at + 1, next - at - 1);
    at = next;
    const std::size_t session = entry.find(session_start);
    if (session == std::string_view::npos || entry.find("(PREPARED)") > entry.find('\n')) continue;
    const std::string_view rest = entry.substr(session + session_start.size());
    sessions.emplace(rest.substr(0, rest.find(',')));
  }
  return sessions;
}

}  // namespace

Task<std::optional<bool>> all_have_detached(Server& server) {
  const Server::Answer status = co_await server.ask("SHOW ENGINE INNODB STATUS", code::no_privilege);
  if (!status.ok()) co_return std::nullopt;
  const std::string text = status.text(2);
  if (text.find("\n... truncated...\n") != std::string::npos) {
    throw ResourceError{
        "InnoDB's status on " + server.address() +
        " is cut short, so it does not show whether a session still holds the branch"
        "\nhint: SET GLOBAL innodb_status_output_locks = OFF, or wait until fewer transactions are open"};
  }
  std::set<std::string> sessions = prepared_sessions_in(text);
  if (sessions.empty()) co_return true;

  // A session is marked as killed before it frees its user locks. One that is busy may be hiding that.
  const Server::Answer living = co_await server.ask(
      "SELECT id FROM information_schema.processlist WHERE command NOT IN ('Killed', 'Busy', 'Quit')");
  for (std::size_t row = 0; row < living.result.size(); ++row) sessions.erase(living.text(0, row));
  co_return sessions.empty();
}

}  // namespace troth::mariadb
