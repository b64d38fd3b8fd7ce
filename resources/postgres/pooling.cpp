#include "resources/postgres/pooling.hpp"

#include "resources/postgres/server.hpp"

#include <set>

namespace troth::postgres {
namespace {

constexpr std::size_t most_clients = 9;
constexpr Duration patience_with_a_client{1000};
constexpr Duration life_of_an_answer = std::chrono::minutes{10};

}  // namespace

Task<bool> PoolingTest::keeps_sessions(Connection& own, Limits limits) {
  if (const std::optional<bool> told = server_.options().pooler_keeps_sessions) co_return *told;
  // The holder of the turn may be a coroutine that is never resumed.
  const Semaphore::Permit turn = co_await turn_.acquire(limits.deadline, limits.interrupt);
  if (!turn) co_return false;
  if (Deadline::clock::now() < holds_until_) co_return keeps_;
  keeps_ = co_await try_with_others(own, limits);
  if (!own.is_broken() && !limits.interrupt->is_set()) holds_until_ = after(life_of_an_answer);
  co_return keeps_;
}

Task<bool> PoolingTest::try_with_others(Connection& own, Limits limits) {
  const std::string question = "SELECT pg_catalog.pg_backend_pid()";
  std::vector<std::unique_ptr<Connection>> others;
  std::vector<Connection*> clients(1, &own);
  std::set<std::pair<std::string, const Connection*>> pairs;
  std::set<std::string> sessions;
  for (bool is_full = false;;) {
    for (Connection* client : clients) {
      const Reply reply = co_await client->command(question, limits);
      pairs.emplace(reply.text(), client);
      sessions.insert(reply.text());
      if (!reply.ok() || pairs.size() > clients.size() || sessions.size() < pairs.size()) co_return false;
    }
    if (is_full || clients.size() == most_clients) co_return true;
    try {
      const Limits brief{after(patience_with_a_client), limits.interrupt};
      std::unique_ptr<Connection> other = co_await server_.open(own.label(), brief);
      clients.push_back(others.emplace_back(std::move(other)).get());
    } catch (const std::exception&) {
      is_full = true;  // If its sessions were shared, those of the idle clients would be free.
    }
  }
}

}  // namespace troth::postgres
