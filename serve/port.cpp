#include "serve/port.hpp"

#include "resources/service/wire/signing.hpp"

#include <algorithm>

namespace troth::serving {
namespace {

/// For a whole request from its first byte, for a reply, and for all that a stranger does.
constexpr Duration patience_with_a_client{3000};
constexpr Duration longest_idle{120'000};
constexpr std::size_t most_strangers = 128;
/// So that a flood of new connections leaves each the time to be heard.
constexpr std::size_t accepted_at_once = 16;
constexpr Duration pause_without_descriptors{50};
constexpr Duration complaint_interval{10'000};

wire::HttpReply refusal_with(unsigned status, const std::string& why) {
  const wire::Reply reply{.failure = calls::Failure{why}};
  return {.status = status, .body = write(wire::Action::alive, reply), .keeps_alive = false};
}

/// It is short, so it fits the socket's buffer unless the client is to blame.
Task<> send_refusal(wire::Channel& channel, unsigned status, std::string why) {
  const std::string text = text_of(refusal_with(status, why));
  try {
    co_await channel.send(text, {after(Duration::zero())});
  } catch (const std::runtime_error&) {
    // It has gone.
  }
}

auto written_at(const net::TlsSettings& tls) {
  std::error_code ignored;
  return std::pair{std::filesystem::last_write_time(tls.certificate_file, ignored),
                   std::filesystem::last_write_time(tls.key_file, ignored)};
}

}  // namespace

Port::Port(const wire::Address& address, net::TlsSettings tls, std::size_t max_connections,
           wire::Secrets& secrets, const Log& log)
    : secrets_(secrets), log_(log), max_connections_(max_connections), tls_(std::move(tls)) {
  try {
    certificate_written_at_ = written_at(tls_);
    if (!tls_.certificate_file.empty()) tls_context_ = net::server_context_for(tls_);
    number_ = listener_.emplace(net::Socket::listen(address.host, address.port)).own_port();
  } catch (const net::TlsFailure& error) {
    throw ConfigError{error.what()};
  } catch (const std::runtime_error& error) {
    throw ConfigError{"cannot listen on " + to_string(address) + ": " + error.what() +
                      "\nhint: give listen an address of this host, and a port that is free"};
  }
}

void Port::open(Answer answer) {
  answer_ = std::move(answer);
  doorman_.spawn(accept_strangers());
}

void Port::close() {
  doorman_.stop();
  listener_.reset();
  std::unique_lock lock{mutex_};
  for (const Guest& guest : guests_) guest.evicted.set();
  lock.unlock();
  for (Guest& guest : guests_) guest.thread.join();
  guests_.clear();
}

void Port::complain(const std::string& why) {
  std::unique_lock lock{mutex_};
  if (Deadline::clock::now() < next_complaint_) return;
  next_complaint_ = after(complaint_interval);
  lock.unlock();
  log_.warn("port " + std::to_string(number_) + ": " + why);
}

void Port::renew_certificate() {
  const auto now = written_at(tls_);
  if (now == certificate_written_at_) return;
  certificate_written_at_ = now;
  try {
    tls_context_ = net::server_context_for(tls_);
  } catch (const net::TlsFailure& error) {
    complain(std::string{"the earlier certificate stays: "} + error.what());
  }
}

Task<> Port::accept_strangers() {
  for (;;) {
    co_await wait({.descriptor = listener_.value().descriptor()});
    bool has_failed = false;
    try {
      for (std::size_t count = 0; count < accepted_at_once; ++count) {
        std::optional<net::Socket> socket = listener_.value().accept();
        if (!socket) break;
        let_in(std::move(*socket));
      }
    } catch (const std::exception& error) {
      complain(std::string{"cannot accept a connection: "} + error.what());
      has_failed = true;
    }
    if (has_failed) co_await sleep_for(pause_without_descriptors);
  }
}

void Port::let_in(net::Socket socket) {
  std::unique_ptr<net::Tls> tls;
  if (tls_context_) {
    renew_certificate();
    tls = std::make_unique<net::Tls>(tls_context_);
  }
  auto channel = std::make_unique<wire::Channel>(std::move(socket), std::move(tls));
  if (strangers_.size() >= most_strangers) {
    strangers_.front().set();
    evicted_strangers_.splice(evicted_strangers_.end(), strangers_, strangers_.begin());
  }
  doorman_.spawn(meet(std::move(channel), strangers_.emplace(strangers_.end())));
}

Task<> Port::meet(std::unique_ptr<wire::Channel> channel, std::list<Event>::iterator place) {
  const wire::Patience patience{after(patience_with_a_client), &*place};
  std::optional<Signed> first;
  try {
    co_await channel->shake_hands(patience);
    first = co_await hear(*channel, patience);
    if (first && !seat(channel, *first)) {
      std::string why = "all of its " + std::to_string(max_connections_) + " connections are busy";
      complain(why + "\nhint: raise max_connections");
      Task<> refusal = send_refusal(*channel, 503, std::move(why));
      co_await std::move(refusal);
    }
  } catch (const std::exception&) {
    // It has gone, or speaks no TLS.
  }
  (place->is_set() ? evicted_strangers_ : strangers_).erase(place);
}

Task<std::optional<Port::Signed>> Port::hear(wire::Channel& channel, wire::Patience patience) {
  unsigned status = 0;
  std::string why;
  try {
    wire::HttpRequest message = co_await read_http_request(channel, patience);
    const std::size_t prefix = message.target.rfind(wire::path_prefix);
    const std::string name =
        prefix == std::string::npos ? "" : message.target.substr(prefix + wire::path_prefix.size());
    const std::optional<wire::Action> action = wire::action_named(name);
    if (!action || !message.is_post)
      throw wire::BadHttp{404, "this is version 1 of Troth's wire, which has no such request"};
    const std::shared_ptr<const wire::Secrets::List> secrets = secrets_.current();
    const std::string* secret =
        wire::signer_of(*secrets, "request", wire::signed_part(name, message.body), message.signature);
    if (secret != nullptr) co_return Signed{*action, std::move(message), *secret};
    complain("a request had a wrong signature\nhint: give the service and its callers the same secret");
    throw wire::BadHttp{401, "the signature is wrong"};
  } catch (const wire::BadHttp& error) {
    status = error.status;
    why = error.what();
  } catch (const wire::TooSlow&) {
    status = 408;
    why = "the request did not come in time";
  }
  Task<> refusal = send_refusal(channel, status, std::move(why));
  co_await std::move(refusal);
  co_return std::nullopt;
}

bool Port::seat(std::unique_ptr<wire::Channel>& channel, Signed& first) {
  const std::lock_guard lock{mutex_};
  guests_.remove_if([](Guest& guest) {
    if (guest.has_left) guest.thread.join();
    return guest.has_left;
  });
  const auto stays = [](const Guest& guest) { return !guest.evicted.is_set(); };
  if (static_cast<std::size_t>(std::ranges::count_if(guests_, stays)) >= max_connections_) {
    Guest& idlest = *std::ranges::min_element(guests_, {}, &Guest::idle_since);
    if (idlest.idle_since == no_deadline) return false;
    idlest.idle_since = no_deadline;
    idlest.evicted.set();
  }
  std::list<Guest> newcomer(1);
  Guest& guest = newcomer.front();
  guest.thread = std::thread{[this, &guest, own = std::move(channel), request = std::move(first)]() mutable {
    try {
      block_on(attend(*own, std::move(request), guest));
    } catch (const std::exception&) {
      // It has gone, or was idle for too long.
    }
    own.reset();
    const std::lock_guard leaving{mutex_};
    guest.has_left = true;
  }};
  guests_.splice(guests_.end(), newcomer);
  return true;
}

Task<> Port::attend(wire::Channel& channel, Signed first, Guest& guest) {
  const auto note_idle_since = [&](Deadline moment) {
    const std::lock_guard lock{mutex_};
    guest.idle_since = guest.evicted.is_set() ? no_deadline : moment;
  };
  for (std::optional<Signed> request = std::move(first); request;) {
    wire::HttpReply reply = reply_to(*request);
    reply.keeps_alive = request->message.keeps_alive && !guest.evicted.is_set();
    reply.signature = wire::sign(request->secret, "reply", signed_part(reply, request->message.signature));
    const std::string text = text_of(reply);
    co_await channel.send(text, {after(patience_with_a_client)});
    if (!reply.keeps_alive) co_return;

    note_idle_since(Deadline::clock::now());
    if (channel.received.empty()) co_await channel.receive({after(longest_idle), &guest.evicted});
    request = co_await hear(channel, {after(patience_with_a_client), &guest.evicted});
    note_idle_since(no_deadline);
  }
}

wire::HttpReply Port::reply_to(const Signed& request) const {
  wire::Request content;
  try {
    content = read_request(request.action, request.message.body);
  } catch (const IllegalState& error) {
    return refusal_with(400, std::string{"the request cannot be read: "} + error.what());
  }
  try {
    return {.body = write(request.action, answer_(content, request.secret))};
  } catch (...) {
    return refusal_with(503, describe(std::current_exception()));
  }
}

}  // namespace troth::serving
