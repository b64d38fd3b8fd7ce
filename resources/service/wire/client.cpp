#include "resources/service/wire/client.hpp"

#include "resources/service/wire/signing.hpp"

namespace troth::wire {
namespace {

constexpr std::size_t most_kept = 128;
/// Less than a service, or a usual load balancer, keeps one.
constexpr Duration longest_kept{30'000};
constexpr Duration patience_with_a_connect{3000};

std::runtime_error unsigned_reply(unsigned status) {
  const std::string what = "it answered " + std::to_string(status);
  if (status == 401)
    return std::runtime_error{
        "it does not accept the secret\nhint: give the service and its caller the same one"};
  if (status >= 500) return std::runtime_error{what + ", or a proxy did"};
  return std::runtime_error{what +
                            " with no valid signature\nhint: check that the url leads to the service's "
                            "[serve], and that both sides have the same release of Troth"};
}

}  // namespace

Client::Client(Url url, net::TlsSettings tls)
    : url_(std::move(url)), host_(to_string(url_.address)), tls_(std::move(tls)) {
  tls_.server_name = url_.address.host;
}

Task<Reply> Client::ask(const Request& request, std::string secret, Patience patience) {
  const std::string_view action = name_of(request.action);
  HttpRequest message{.target = (url_.path + std::string{path_prefix}).append(action),
                      .body = write(request, new_nonce())};
  message.signature = sign(secret, "request", signed_part(action, message.body));
  const std::string text = text_of(message, host_);
  const HttpReply reply = co_await exchange(text, patience);
  if (signer_of({&secret, 1}, "reply", signed_part(reply, message.signature), reply.signature) == nullptr)
    throw unsigned_reply(reply.status);
  Reply content;
  try {
    content = read_reply(request.action, reply.body);
  } catch (const IllegalState& error) {
    throw std::runtime_error{std::string{"its reply cannot be read: "} + error.what()};
  }
  if (reply.status != 200)
    throw std::runtime_error{content.failure ? content.failure->message : "it has refused"};
  if (!content.failure && !request.journal.empty() && content.journal != request.journal)
    throw std::runtime_error{"another journal has answered"};
  // Only a no, and an undo, may succeed with one.
  if (content.failure && content.vote != calls::Vote::Kind::no && request.action != Action::undo)
    throw std::runtime_error{content.failure->message};
  co_return content;
}

/// Every request may be repeated, so one that finds its kept connection closed goes again on a new one.
Task<HttpReply> Client::exchange(std::string_view text, Patience patience) {
  if (std::unique_ptr<Channel> kept = take_kept()) {
    try {
      Task<HttpReply> attempt = exchange_on(std::move(kept), text, patience);
      HttpReply reply = co_await std::move(attempt);
      // A proxy may have left that on the connection when it closed it.
      if (!reply.signature.empty()) co_return reply;
    } catch (const std::runtime_error&) {
      const std::lock_guard lock{mutex_};
      kept_.clear();
      const bool is_interrupted = patience.interrupt != nullptr && patience.interrupt->is_set();
      if (is_interrupted || Deadline::clock::now() >= patience.deadline) throw;
    }
  }
  std::unique_ptr<Channel> fresh = co_await connect(patience);
  Task<HttpReply> attempt = exchange_on(std::move(fresh), text, patience);
  co_return co_await std::move(attempt);
}

Task<HttpReply> Client::exchange_on(std::unique_ptr<Channel> channel, std::string_view text,
                                    Patience patience) {
  co_await channel->send(text, patience);
  HttpReply reply = co_await read_http_reply(*channel, patience);
  const std::lock_guard lock{mutex_};
  if (reply.keeps_alive && channel->received.empty() && kept_.size() < most_kept)
    kept_.push_back({std::move(channel), Deadline::clock::now()});
  co_return reply;
}

Task<std::unique_ptr<Channel>> Client::connect(Patience patience) {
  patience.deadline = std::min(patience.deadline, after(patience_with_a_connect));
  Task<net::Socket> connecting =
      net::Socket::connect(url_.address.host, url_.address.port, patience.deadline, patience.interrupt);
  net::Socket socket = co_await std::move(connecting);
  std::unique_ptr<net::Tls> tls;
  if (url_.is_secure) {
    Task<std::unique_ptr<net::Tls>> loading = net::Tls::load(tls_, patience.deadline, patience.interrupt);
    tls = co_await std::move(loading);
  }
  auto channel = std::make_unique<Channel>(std::move(socket), std::move(tls));
  try {
    co_await channel->shake_hands(patience);
  } catch (const net::TlsFailure&) {
    throw;
  } catch (const std::runtime_error& error) {
    throw std::runtime_error{std::string{"the TLS handshake failed: "} + error.what() +
                             "\nhint: https needs a certificate_file in the service's [serve]"};
  }
  co_return channel;
}

std::unique_ptr<Channel> Client::take_kept() {
  const std::lock_guard lock{mutex_};
  const Deadline long_ago = Deadline::clock::now() - longest_kept;
  if (!kept_.empty() && kept_.front().since < long_ago)
    std::erase_if(kept_, [&](const Kept& each) { return each.since < long_ago; });
  if (kept_.empty()) return nullptr;
  std::unique_ptr<Channel> channel = std::move(kept_.back().channel);
  kept_.pop_back();
  return channel;
}

}  // namespace troth::wire
