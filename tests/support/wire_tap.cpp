#include "tests/support/wire_tap.hpp"

#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <utility>

namespace test {
namespace {

std::string hex_of(const std::string& text) {
  const std::string_view digits = "0123456789abcdef";
  std::string hex;
  for (const char byte : text) {
    hex += digits[static_cast<unsigned char>(byte) / 16];
    hex += digits[static_cast<unsigned char>(byte) % 16];
  }
  return hex;
}

/// The number that the bytes at these places make, most significant first.
std::size_t number_at(const std::string& bytes, std::initializer_list<std::size_t> places) {
  std::size_t number = 0;
  for (const std::size_t place : places) number = number * 256 + static_cast<unsigned char>(bytes[place]);
  return number;
}

/// Says whether the peer has closed.
bool read_all(int socket, std::string& bytes) {
  for (std::array<char, 8192> some;;) {
    const ssize_t count = ::recv(socket, some.data(), some.size(), MSG_DONTWAIT);
    if (count <= 0) return count == 0 || (errno != EAGAIN && errno != EINTR);
    bytes.append(some.data(), static_cast<std::size_t>(count));
  }
}

}  // namespace

WireTap::WireTap(int target_port, Framing framing, std::string marker)
    : target_(target_port), framing_(framing), markers_{hex_of(marker), std::move(marker)} {
  thread_ = std::thread{[this] { serve(); }};
}

WireTap::~WireTap() {
  is_stopping_ = true;
  thread_.join();
  cut_all();
}

void WireTap::arm(std::optional<std::size_t> boundary, Fault fault) {
  const std::lock_guard lock{mutex_};
  is_armed_ = true;
  has_struck_ = false;
  boundary_ = boundary;
  fault_ = fault;
  messages_.clear();
}

std::vector<WireTap::Message> WireTap::disarm() {
  const std::lock_guard lock{mutex_};
  is_armed_ = false;
  return messages_;
}

void WireTap::restore() {
  const std::lock_guard lock{mutex_};
  is_blacked_out_ = false;
  for (Link& link : links_) link.is_stalled = false;
}

void WireTap::cut_all() {
  const std::lock_guard lock{mutex_};
  for (const Link& link : std::exchange(links_, {})) {
    ::close(link.client.socket);
    ::close(link.server.socket);
  }
}

std::size_t WireTap::orphans() {
  const std::lock_guard lock{mutex_};
  return static_cast<std::size_t>(std::ranges::count_if(
      links_, [](const Link& link) { return link.client.has_closed && !link.server.has_closed; }));
}

void WireTap::serve() {
  for (std::vector<pollfd> sockets{{listener_.socket(), POLLIN, 0}}; !is_stopping_;) {
    ::poll(sockets.data(), sockets.size(), 50);
    const std::lock_guard lock{mutex_};
    if (sockets.front().revents != 0) accept_client();
    sockets.resize(1);
    for (auto link = links_.begin(); link != links_.end();) {
      pass(*link, true);
      pass(*link, false);
      if (link->server.has_closed && (link->client.has_closed || !is_dark(*link))) {
        ::close(link->client.socket);
        ::close(link->server.socket);
        link = links_.erase(link);
        continue;
      }
      for (const Side* side : {&link->client, &link->server}) {
        if (!side->has_closed) sockets.push_back({side->socket, POLLIN, 0});
      }
      ++link;
    }
  }
}

void WireTap::accept_client() {
  const OpenPort::Pair sockets = listener_.accept();
  links_.push_back({{sockets.client}, {sockets.server}});
  links_.back().server.has_closed = !connect_to_loopback(sockets.server, target_);
}

/// 0 until the whole message has come.
std::size_t WireTap::size_of_next(const Link& link, bool is_request) const {
  const std::string& bytes = (is_request ? link.client : link.server).unsent;
  if (framing_ == Framing::each_byte) return std::min<std::size_t>(bytes.size(), 1);
  std::size_t size = 0;
  if (framing_ == Framing::mariadb) {
    if (bytes.size() >= 4) size = 4 + number_at(bytes, {2, 1, 0});
  } else if (bytes.size() >= 5) {
    // A client's first message has no letter.
    size =
        is_request && !link.has_begun ? number_at(bytes, {0, 1, 2, 3}) : 1 + number_at(bytes, {1, 2, 3, 4});
  }
  return size <= bytes.size() ? size : 0;
}

void WireTap::pass(Link& link, bool is_request) {
  Side& from = is_request ? link.client : link.server;
  const Side& to = is_request ? link.server : link.client;
  if (!from.has_closed) from.has_closed = read_all(from.socket, from.unsent);
  link.is_watched |= is_request && std::ranges::any_of(markers_, [&](const std::string& marker) {
                       return from.unsent.find(marker) != std::string::npos;
                     });

  std::string passed;
  for (std::size_t size = 0; !is_dark(link) && (size = size_of_next(link, is_request)) > 0;) {
    if (is_armed_ && link.is_watched && !has_struck_) {
      messages_.push_back({is_request, from.unsent[framing_ == Framing::mariadb && size > 4 ? 4 : 0]});
      if (boundary_ == messages_.size() - 1) {
        ::send(to.socket, passed.data(), passed.size(), MSG_NOSIGNAL);
        return strike(link);
      }
    }
    link.has_begun |= is_request;
    passed.append(from.unsent, 0, size);
    from.unsent.erase(0, size);
  }
  if (!passed.empty()) ::send(to.socket, passed.data(), passed.size(), MSG_NOSIGNAL);
  // The link stays until the server has closed too.
  if (is_request && from.has_closed && !is_dark(link)) ::shutdown(to.socket, SHUT_WR);
}

void WireTap::strike(Link& link) {
  has_struck_ = true;
  is_blacked_out_ = fault_ == Fault::blackout;
  link.is_stalled = true;
  if (fault_ != Fault::cut) return;
  link.client.has_closed = link.server.has_closed = true;
  link.client.unsent.clear();
  link.server.unsent.clear();
}

}  // namespace test
