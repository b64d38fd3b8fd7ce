#include "tests/support/relay.hpp"

#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <utility>
#include <vector>

namespace test {
namespace {

void cut(int& socket) {
  if (socket >= 0) ::close(std::exchange(socket, -1));
}

/// Empty if the other side has closed.
std::string read_some(int socket) {
  std::string bytes(65536, '\0');
  bytes.resize(static_cast<std::size_t>(std::max(::recv(socket, bytes.data(), bytes.size(), 0), 0L)));
  return bytes;
}

bool is_readable(int socket) {
  pollfd question{socket, POLLIN, 0};
  return socket >= 0 && ::poll(&question, 1, 0) == 1;
}

}  // namespace

Relay::Relay(int target_port) : target_(target_port) {
  thread_ = std::thread{[this] { serve(); }};
}

Relay::~Relay() {
  stopping_ = true;
  thread_.join();
  retarget(0);
}

void Relay::at(const std::string& text, Fault fault) {
  const std::lock_guard lock{mutex_};
  trigger_ = text;
  fault_ = fault;
}

void Relay::lose_next_replies() {
  const std::lock_guard lock{mutex_};
  for (Link& link : links_) link.loses_reply = true;
}

void Relay::retarget(int port) {
  const std::lock_guard lock{mutex_};
  target_ = port;
  for (Link& link : links_) {
    cut(link.client);
    cut(link.server);
  }
}

void Relay::alternate_with(int port) {
  const std::lock_guard lock{mutex_};
  other_target_ = port;
}

std::string Relay::take_requests() {
  const std::lock_guard lock{mutex_};
  return std::exchange(requests_, {});
}

void Relay::serve() {
  while (!stopping_) {
    std::vector<pollfd> sockets{{listener_.socket(), POLLIN, 0}};
    {
      const std::lock_guard lock{mutex_};
      if (is_readable(listener_.socket())) accept_client();
      for (Link& link : links_) {
        if (!silent_ && is_readable(link.client)) pass_request(link);
        if (!silent_ && !holds_replies_ && is_readable(link.server)) pass_reply(link);
        if (!silent_)
          sockets.insert(sockets.end(),
                         {{link.client, POLLIN, 0}, {holds_replies_ ? -1 : link.server, POLLIN, 0}});
      }
      links_.remove_if([](const Link& link) { return link.client < 0 && link.server < 0; });
    }
    ::poll(sockets.data(), sockets.size(), 10);
  }
}

void Relay::accept_client() {
  const OpenPort::Pair sockets = listener_.accept();
  Link link{sockets.client, sockets.server};
  if (other_target_ != 0) std::swap(target_, other_target_);
  if (closed_ || !connect_to_loopback(link.server, target_)) {
    cut(link.client);
    cut(link.server);
  }
  links_.push_back(link);
}

void Relay::pass_request(Link& link) {
  const std::string bytes = read_some(link.client);
  if (bytes.empty()) {
    cut(link.client);
    return cut(link.server);
  }
  requests_ += bytes;
  if (!std::exchange(link.awaits_reply, true)) ++round_trips_;
  if (!trigger_.empty() && bytes.find(trigger_) != std::string::npos) {
    trigger_.clear();
    if (fault_ == Fault::cut) cut(link.server);
    if (fault_ == Fault::cut || fault_ == Fault::lose_request) return cut(link.client);
    if (fault_ == Fault::go_silent) return set_silent(true);
    if (fault_ == Fault::hold_replies) hold_replies(true);
    link.loses_reply |= fault_ == Fault::lose_reply;
  }
  ::send(link.server, bytes.data(), bytes.size(), MSG_NOSIGNAL);
}

void Relay::pass_reply(Link& link) {
  const std::string bytes = read_some(link.server);
  link.awaits_reply = false;
  if (bytes.empty() || link.loses_reply) {
    cut(link.client);
    return cut(link.server);
  }
  ::send(link.client, bytes.data(), bytes.size(), MSG_NOSIGNAL);
}

}  // namespace test
