#include "serve/peers.hpp"

namespace troth::serving {
namespace {

constexpr Duration life_of_a_list{1000};

}  // namespace

Task<Peers::Clients> Peers::look_up() {
  Clients found;
  if (context_.keeper.shared_journal() == nullptr) co_return found;
  const Deadline now = Deadline::clock::now();
  const std::vector<Run> runs = co_await context_.journal.runs();
  const std::lock_guard lock{mutex_};
  for (const Run& run : runs) {
    // Until it is fenced, it can record a vote.
    const bool may_vote = run.state == RunState::alive || run.state == RunState::lapsed;
    const std::optional<wire::Url> url = wire::parse_url(run.address);
    if (!may_vote || !url || run.id == context_.live.run()) continue;
    const auto known = clients_.find(run.id);
    // An instance's certificate is for the service's name. The signatures show who it is.
    found[run.id] = known != clients_.end()
                        ? known->second
                        : std::make_shared<wire::Client>(*url, net::TlsSettings{.verifies = false});
  }
  looked_up_at_ = now;
  co_return clients_ = found;
}

Task<std::optional<wire::Reply>> Peers::ask_owner(wire::Request request, std::string secret,
                                                  Duration patience) {
  const std::optional<TransactionId> part = parse_transaction_id(request.part);
  if (!part || request.is_relayed || part->run == context_.live.run()) co_return std::nullopt;
  std::shared_ptr<wire::Client> client;
  if (const std::lock_guard lock{mutex_}; Deadline::clock::now() < looked_up_at_ + life_of_a_list) {
    if (const auto known = clients_.find(part->run); known != clients_.end()) client = known->second;
  }
  if (!client) {
    Clients clients = co_await look_up();
    client = clients[part->run];
  }
  if (!client) co_return std::nullopt;
  request.is_relayed = true;
  try {
    Task<wire::Reply> asking = client->ask(request, std::move(secret), {after(patience), &closing_});
    co_return co_await std::move(asking);
  } catch (const std::runtime_error& error) {
    const std::string why = error.what();
    throw ResourceError{
        "the instance that has the work, at " + to_string(client->url()) + ", failed: " + why +
        (detail::split_hint(why).hint.empty() ? "\nhint: if it is running, check its advertise" : "")};
  }
}

Task<> Peers::ask_one(wire::Client& client, const wire::Request& request, const std::string& secret,
                      Duration patience, std::optional<wire::Reply>& reply) {
  try {
    Task<wire::Reply> asking = client.ask(request, secret, {after(patience), &closing_});
    reply = co_await std::move(asking);
  } catch (const std::runtime_error& error) {
    context_.log.debug("the instance at " + to_string(client.url()) + " did not answer: " + error.what());
  }
}

Task<std::vector<std::optional<wire::Reply>>> Peers::ask_all(wire::Request request, std::string secret,
                                                             Duration patience) {
  const Clients clients = co_await look_up();
  request.is_relayed = true;
  std::vector<std::optional<wire::Reply>> replies(clients.size());
  std::vector<Task<>> steps;
  steps.reserve(clients.size());
  for (const auto& entry : clients)
    steps.push_back(ask_one(*entry.second, request, secret, patience, replies[steps.size()]));
  co_await all(std::move(steps));
  co_return replies;
}

}  // namespace troth::serving
