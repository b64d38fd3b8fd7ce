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

template <class Call>
int at_address(const Address& place, int socket, Call call) {
  const int handle = ::open(place.folder.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC);
  struct stat folder {};
  if (handle < 0) return errno;
  ::fstat(handle, &folder);
  // A socket's path can have only 107 bytes. This one goes through a descriptor of the folder, however deep.
  const std::string name =
      place.kind == Address::Kind::file
          ? "/proc/self/fd/" + std::to_string(handle) + "/" + file_name
          : '\0' + ("troth " + std::to_string(folder.st_dev) + " " + std::to_string(folder.st_ino));
  sockaddr_un address{AF_UNIX, {}};
  name.copy(address.sun_path, sizeof address.sun_path - 1);
  const int error =
      call(socket, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0 ? 0 : errno;
  ::close(handle);
  return error;
}

std::optional<uid_t> peer_of(int socket) {
  ucred peer{};
  socklen_t size = sizeof peer;
  return ::getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 ? std::optional{peer.uid}
                                                                          : std::nullopt;
}

bool is_trusted(int socket) { return peer_of(socket) == ::geteuid() || peer_of(socket) == 0U; }

/// No file's rights guard such a name, so anyone may listen there, and anyone may call.
int check_abstract_peer(const Address& address, int socket) {
  struct stat folder {};
  const bool is_the_owner = ::stat(address.folder.c_str(), &folder) == 0 && peer_of(socket) == folder.st_uid;
  if (!is_the_owner && !is_trusted(socket)) return ECONNREFUSED;
  return ::geteuid() == 0 || peer_of(socket) == ::geteuid() ? 0 : EACCES;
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

Socket Socket::listen(const Address& address) {
  Socket socket = create();
  const bool is_a_file = address.kind == Address::Kind::file;
  if (is_a_file) {
    socket.file_ = address.folder / file_name;
    ::unlink(socket.file_.c_str());
  }
  int error = at_address(address, socket.descriptor_, ::bind);
  if (error == 0 && ((is_a_file && ::chmod(socket.file_.c_str(), 0600) != 0) ||
                     ::listen(socket.descriptor_, SOMAXCONN) != 0))
    error = errno;
  if (error != 0)
    throw ResourceError{"cannot listen on " + quote((is_a_file ? socket.file_ : address.folder).native()) +
                        ": " + std::generic_category().message(error)};
  return socket;
}

std::optional<Socket> Socket::connect(const Address& address) {
  Socket socket = create();
  int error = at_address(address, socket.descriptor_, ::connect);
  if (error == 0 && address.kind == Address::Kind::abstract)
    error = check_abstract_peer(address, socket.descriptor_);
  if (error == EACCES) {
    throw ConfigError{std::string{"this user may not use the "} +
                      (address.kind == Address::Kind::file ? "journal " : "queue ") +
                      quote(address.folder.native()) + "\nhint: run troth as its owner"};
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
