// A peer built on libudt, for the interoperation tests and the benchmarks.
//
//   libudt_peer listen|connect|meet stream|messages HOST PORT [KEY=VALUE]...
//
//   send=FILE    send it, in messages of `block` bytes in message mode
//   fill=SECONDS send zeros for that long
//   save=FILE    keep what arrives; in message mode each message follows its length (4 bytes, little-endian)
//   expect=BYTES receive that much, or until the peer closes if it is -1
//   until=SECONDS stop receiving after that long, and exit without closing
//   local=PORT   this side's port in a rendezvous; local_host=ADDRESS, if it is not HOST
//   mss=BYTES, buffer=BYTES, block=BYTES
//
// A listener prints its port first. The last line is: bytes received, seconds of receiving, CPU seconds,
// and the bytes received in the second half of `until`.
#include <netdb.h>
#include <sys/resource.h>
#include <udt/udt.h>
#include <unistd.h>

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <fstream>
#include <map>
#include <string>
#include <thread>
#include <vector>

static std::map<std::string, std::string> settings;
static bool messages;

static long long number(const char *key, long long otherwise) {
    return settings.count(key) ? std::stoll(settings[key]) : otherwise;
}

static double now() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

static int checked(int result, const char *what) {
    if (result < 0) {
        fprintf(stderr, "%s: %s\n", what, UDT::getlasterror().getErrorMessage());
        _exit(1);
    }
    return result;
}

static addrinfo *resolve(const char *host, const std::string &port, int family) {
    addrinfo hints = {}, *found;
    hints.ai_family = family;
    hints.ai_flags = AI_PASSIVE;
    if (getaddrinfo(host, port.c_str(), &hints, &found)) _exit(2);
    return found;
}

template <typename T> static void set(UDTSOCKET socket, UDT::SOCKOPT option, T value) {
    checked(UDT::setsockopt(socket, 0, option, &value, sizeof value), "setsockopt");
}

static UDTSOCKET open_connection(const std::string &role, const char *host, const char *port) {
    addrinfo *address = resolve(host, port, AF_UNSPEC);
    UDTSOCKET socket = checked(UDT::socket(address->ai_family, messages ? SOCK_DGRAM : SOCK_STREAM, 0), "socket");
    set<int>(socket, UDT_MSS, number("mss", 1500));
    if (int buffer = number("buffer", 0)) {
        for (auto option : {UDT_SNDBUF, UDT_RCVBUF, UDP_SNDBUF, UDP_RCVBUF}) set<int>(socket, option, buffer);
    }
    if (role == "listen") {
        checked(UDT::bind(socket, address->ai_addr, address->ai_addrlen), "bind");
        checked(UDT::listen(socket, 1), "listen");
        sockaddr_in6 name;  // the port is in the same place in both families
        int length = sizeof name;
        checked(UDT::getsockname(socket, (sockaddr *)&name, &length), "getsockname");
        printf("%d\n", ntohs(name.sin6_port));
        fflush(stdout);
        return checked(UDT::accept(socket, (sockaddr *)&name, &length), "accept");
    }
    if (role == "meet") {
        addrinfo *local = resolve(settings["local_host"].c_str(), settings["local"], address->ai_family);
        set<bool>(socket, UDT_RENDEZVOUS, true);
        checked(UDT::bind(socket, local->ai_addr, local->ai_addrlen), "bind");
    }
    checked(UDT::connect(socket, address->ai_addr, address->ai_addrlen), "connect");
    return socket;
}

static void send_block(UDTSOCKET socket, const char *data, int size) {
    if (messages) {
        checked(UDT::sendmsg(socket, data, size, -1, true), "sendmsg");
        return;
    }
    for (int sent = 0; sent < size;) sent += checked(UDT::send(socket, data + sent, size - sent, 0), "send");
}

static void send_all(UDTSOCKET socket) {
    std::vector<char> block(number("block", 1456 * 720));
    for (double end = now() + number("fill", 0); now() < end;) send_block(socket, block.data(), block.size());
    std::ifstream file(settings["send"], std::ios::binary);
    while (file.read(block.data(), block.size()).gcount()) send_block(socket, block.data(), file.gcount());
}

int main(int count, char **arguments) {
    if (count < 5) return 2;
    messages = !strcmp(arguments[2], "messages");
    for (int at = 5; at < count; at++) {
        std::string word = arguments[at];
        settings[word.substr(0, word.find('='))] = word.substr(word.find('=') + 1);
    }
    settings.emplace("send", "");
    settings.emplace("local_host", arguments[3]);
    std::ofstream saved(settings["save"], std::ios::binary);
    long long expected = number("expect", 0), received = 0, late = 0;
    UDT::startup();
    UDTSOCKET socket = open_connection(arguments[1], arguments[3], arguments[4]);
    double start = now(), end = start;
    std::thread sender(send_all, socket);
    std::vector<char> block(1 << 22);
    long long until = number("until", 1000000);
    while (received != expected && end - start < until) {
        int size = messages ? UDT::recvmsg(socket, block.data(), block.size())
                            : UDT::recv(socket, block.data(), block.size(), 0);
        // A call that the peer's close interrupts fails, though messages are waiting.
        if (size < 0 && messages) size = UDT::recvmsg(socket, block.data(), block.size());
        if (size < 0 && expected < 0) break;  // libudt reports the peer's close as an error
        received += checked(size, "recv");
        end = now();
        if (end - start > until / 2.0) late += size;
        if (messages && size) saved.write((char *)&size, 4);
        saved.write(block.data(), size);
    }
    sender.join();
    saved.close();
    if (!settings.count("until")) UDT::close(socket);
    rusage used;
    getrusage(RUSAGE_SELF, &used);
    double cpu = used.ru_utime.tv_sec + used.ru_stime.tv_sec + (used.ru_utime.tv_usec + used.ru_stime.tv_usec) / 1e6;
    printf("%lld %f %f %lld\n", received, end - start, cpu, late);
    fflush(stdout);
    usleep(200000);  // its own thread may still owe the last ACK
    _exit(0);  // UDT::cleanup would wait a second or two for its collector
}
