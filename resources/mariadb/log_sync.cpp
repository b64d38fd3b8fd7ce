#include "resources/mariadb/log_sync.hpp"

#include "resources/mariadb/flavour.hpp"

namespace troth::mariadb {
namespace {

/// By default, the server syncs its log once a second by itself.
constexpr Duration sync_patience{3000};

}  // namespace

Task<> confirm_endings(Server& server, std::string process) {
  const std::string question = "SELECT " + log_position() + ", " + synced_log_position() + " LIMIT 1";
  const Deadline deadline = after(sync_patience);
  for (std::optional<std::uint64_t> goal;;) {
    const Server::Answer answer = co_await server.ask(question);
    if (process.empty()) process = answer.identity.process;
    if (answer.identity.process != process)
      throw ResourceError{server.address() + " has restarted, which may have brought back a branch"};
    if (answer.identity.is_mysql) co_return;

    const bool is_first = !goal;
    if (is_first) goal = std::stoull(answer.text(0));
    if (std::stoull(answer.text(1)) >= *goal) co_return;
    if (Deadline::clock::now() > deadline) {
      throw ResourceError{server.address() +
                          " has not synced its log, so a crash could bring back a branch"
                          "\nhint: check its disk. If innodb_flush_log_at_timeout is high, grant RELOAD"};
    }
    if (is_first) {
      co_await server.ask("FLUSH LOCAL ENGINE LOGS", code::no_privilege);
    } else {
      co_await sleep_for(sql::poll_interval);
    }
  }
}

}  // namespace troth::mariadb
