#include "coordinator/control/socket.hpp"

#include <troth/errors.hpp>

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <array>
#include <cerrno>

namespace troth::control {
namespace {

constexpr const char* file_name = "control.sock";
constexpr int flags = SOCK_CLOEXEC | SOCK_NONBLOCK;

/// A socket's path can have only 107 bytes. This one goes through a descriptor of the folder, however deep.
template <class Call>
int at_address(const std::filesystem::path& folder, int socket, Call call) {
  const int handle = ::open(folder.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC);
  if (handle < 0) return errno;
  sockaddr_un address{AF_UNIX, {}};
  ("/proc/self/fd/" + std::to_string(handle) + "/" + file_name)
      .copy(address.sun_path, sizeof address.sun_path - 1);
  const int error =
      call(socket, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0 ? 0 : errno;
  ::close(handle);
  return error;
}

bool is_trusted(int socket) {
  ucred peer{};
  socklen_t size = sizeof peer;
  return ::getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
         (peer.uid == ::geteuid() || peer.uid == 0);
}

}  // namespace

Socket Socket::create() {
  const ForkPause pause;
  return Socket{::socket(AF_UNIX, SOCK_STREAM | flags, 0)};
}

Socket Socket::accept_now() const {
  const ForkPause pause;
  return Socket{::accept4(descriptor_, nullptr, nullptr, flags)};
}

Socket Socket::listen(const std::filesystem::path& folder) {
  Socket socket = create();
  socket.file_ = folder / file_name;
  ::unlink(socket.file_.c_str());
  int error = at_address(folder, socket.descriptor_, ::bind);
  if (error == 0 &&
      (::chmod(socket.file_.c_str(), 0600) != 0 || ::listen(socket.descriptor_, SOMAXCONN) != 0))
    error = errno;
  if (error != 0)
    throw ResourceError{"cannot listen on " + quote(socket.file_.native()) + ": " +
                        std::generic_category().message(error)};
  return socket;
}

std::optional<Socket> Socket::connect(const std::filesystem::path& folder) {
  Socket socket = create();
  const int error = at_address(folder, socket.descriptor_, ::connect);
  if (error == EACCES) {
    throw ConfigError{"this user may not use the folder " + quote(folder.native()) +
                      "\nhint: run troth as its owner"};
  }
  if (error != 0) return std::nullopt;
  return socket;
}

Socket::Socket(Socket&& other) noexcept
    : descriptor_(std::exchange(other.descriptor_, -1)),
      uninherited_(std::move(other.uninherited_)),
      file_(std::exchange(other.file_, {})),
      received_(std::move(other.received_)),
      unsent_(std::move(other.unsent_)) {}

Socket::~Socket() {
  if (!file_.empty()) ::unlink(file_.c_str());
  if (descriptor_ >= 0) ::close(descriptor_);
}

Task<Socket> Socket::accept() {
  constexpr Duration pause_when_out_of_descriptors{100};
  for (;;) {
    co_await wait({.descriptor = descriptor_});
    Socket client = accept_now();
    if (client.descriptor_ < 0) {
      co_await sleep_for(pause_when_out_of_descriptors);
    } else if (is_trusted(client.descriptor_)) {
      co_return client;
    }
  }
}

Task<std::optional<std::string>> Socket::read_line(Deadline deadline, std::size_t longest) {
  std::array<char, 16384> buffer{};
  for (std::size_t searched = 0; searched <= longest;) {
    if (const std::size_t end = received_.find('\n', searched); end != std::string::npos) {
      std::string line = received_.substr(0, end);
      received_.erase(0, end + 1);
      co_return line;
    }
    searched = received_.size();
    const Woken woken = co_await wait({.descriptor = descriptor_, .deadline = deadline});
    const ssize_t count = woken == Woken::ready ? ::recv(descriptor_, buffer.data(), buffer.size(), 0) : 0;
    if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR)) break;
    if (count > 0) received_.append(buffer.data(), static_cast<std::size_t>(count));
  }
  co_return std::nullopt;
}

void Socket::write_line(const std::string& line) {
  unsent_.append(line).push_back('\n');
  send_some();
}

/// Returns whether more is left to send.
bool Socket::send_some() {
  const ssize_t count = ::send(descriptor_, unsent_.data(), unsent_.size(), MSG_NOSIGNAL);
  if (count < 0 && errno != EAGAIN && errno != EINTR) unsent_.clear();
  if (count > 0) unsent_.erase(0, static_cast<std::size_t>(count));
  return !unsent_.empty();
}

Task<> Socket::flush(Deadline deadline) {
  while (send_some() && Deadline::clock::now() < deadline) {
    co_await wait({.descriptor = descriptor_, .or_writable = true, .deadline = deadline});
  }
}

}  // namespace troth::control
