"""Scripts whose replies must be, byte for byte, those of a real Redis 7.0."""

import shutil
import socket

import pytest

from benchmarks.servers import redis_servers
from rjcache_node.core.lua.sandbox import ScriptRefused

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.skipif(not shutil.which("redis-server"), reason="needs redis-server"),
]

# One script a line, in which " // " stands for a line break.
SCRIPTS = r"""
error('x')
error('x',0)
error()
error(true)
error(12)
error({err='MY x'})
error({err='x'})
error({err='a\r\nb\n'})
error('a\r\nb\n')
error(redis.error_reply('x'))
return {pcall(error,{err='x y'})}
return {pcall(error,{a=1})}
return {xpcall(function() redis.call('nope') end,function(e) return type(e) end)}
return redis.call()
return redis.pcall()
return redis.call('get',{})
return redis.pcall('get',true)
return redis.call('incrby','a','x')
return redis.pcall('incrby','a','x')
return redis.error_reply('x')
return redis.error_reply('')
return redis.error_reply('-x')
return redis.error_reply('-x y\r\n')
return redis.error_reply('x \ny\nz').err
return redis.error_reply('x y')
return redis.error_reply(1)
return redis.error_reply()
return redis.status_reply()
return redis.status_reply('a','b')
return redis.status_reply('a\r\nb\0c')
return {err='a\r\nb\0c'}
return {err='-x'}
return {err=''}
return {err='x\n'}
return {err=1,ok=2,3}
return redis.sha1hex()
return redis.sha1hex({})
return redis.sha1hex(1)
return redis.setresp()
return redis.setresp(4)
return redis.setresp('3')
return redis.set_repl()
return redis.set_repl(9)
return redis.set_repl('x')
return redis.replicate_commands()
return redis.log()
return redis.log('a','b')
return redis.log(9,'b')
return redis.log(1,{})
return x
return _G[1]
return _G[{}]
x=1
redis.x=1
redis=1
KEYS=1
KEYS[1]=1 return KEYS
rawset(_G,'x',1)
setmetatable(_G,{})
setmetatable(string,{})
table.insert(string,1)
return type(getmetatable(''))
getmetatable('').__index=1
return {1e30,-1e30,0/0,1/0,-3.7,2^53,2^63,-0.5,2^62}
return {true,false,function() end,cjson.null,1}
redis.setresp(3) return {true,false,nil}
return {{map={a=1}},{set={a=false}}}
return setmetatable({},{__index=function(t,k) if k=='ok' or k==1 then return 'x' end end})
return cjson.encode({[1]=1,[50]=2})
return cjson.encode({[true]=1})
return cjson.encode(0/0)
return cjson.encode(type)
return cjson.encode()
return cjson.decode()
return cjson.decode({})
local t={} t[1]=t return cjson.encode(t)
return cjson.decode(('['):rep(1001))
return cjson.decode('')
return cjson.decode('1\0')
return tostring(cjson.decode('-inf'))..tostring(cjson.decode('NaN'))..cjson.decode('Infinity')
return +
return 'a
return string.rep()
return ('x'):rep(2,',')
return string.find()
return ('x'):find({})
return ('x'):gsub('x',true)
return ('x'):gsub('x','%2')
return ('x'):gsub('x','%z%')
return ('x'):gsub('x',{x={}})
return ('x'):find('[x')
return ('x'):find('(x')
return ('x'):match('x)')
return ('x'):find('%f')
return ('x'):find('%b')
return ('x'):find('%1')
return ('x'):find('x%')
return {('x'):find('',5)}
return string.format('%d %s %5.2f',3.7,1,1)
return string.format('%s',{})
return table.concat({{}})
table.insert({},1,2,3)
table.insert(nil,1)
table.sort({3,2,1,4,5},function() return true end)
return math.random(0)
return 1+nil
local a return a.b
return #5
local a={} return a.b..'x'
return unpack({},1,1e6)
assert(false)
assert(false,'m')
#!lua // return 1
#!lua // error('x')
#!lua
#!js // return 1
#!lua x=1 // return 1
#!lua flags=a // return 1
#!lua flags= // return 1
#!lua flags=no-writes, // return 1
#! lua // return 1
#x // return 1
return ...
return {KEYS, ARGV, {1, nil, 3}, 'a\0b'}
return {{double=1.1}, {double=1/0}, {double=-1/0}, {double='1'}, {double=3}}
return {{big_number='1\r\n2'}, {verbatim_string={format='m', string='h\0i'}}, {verbatim_string={}}}
return {verbatim_string={format='markdown', string='hi'}}
return cjson.encode({1e15, 0.1, 2^53, {}, {[1]=1, [5]=2}, {[1.5]=1}, {[0]=1}, cjson.null})
return redis.call('set', KEYS[1], 1e15)
return {redis.call('get', 'k'), redis.call('lpop', 'k', 1), redis.call('incr', 'k')}
redis.call('rpush', 'k', 1/3, 1e15, 1e17, -7, 2^63) return redis.call('lrange', 'k', 0, -1)
redis.setresp(3) return {redis.call('get', 'k') == nil}
redis.setresp(3) redis.call('hset', 'k', 'a', 1) return redis.call('hgetall', 'k')
redis.setresp(3) redis.call('sadd', 'k', 'a') return redis.call('smembers', 'k')
redis.setresp(3) return redis.call('zincrby', 'k', 1.5, 'a')
redis.setresp(3) return redis.call('lolwut', 'version', 1).verbatim_string.format
return {pcall(redis.call, 'incrby', 'k', 'x')}
local a = 1 // return redis.call('incrby', 'k', 'x') // -- the end
local function f() // return redis.call('incrby', 'k', 'x') // end // return f() + 1
local a = 1 // return cjson.decode('x')
return {pcall(cjson.decode, 'x')}
return {pcall(function() // return cjson.decode('x') end)}
local function f() error('x', 2) end // f()
return {select('#', (function() return unpack({1, nil, 3}, 1, 3) end)())}
local t = {1, 2} table.insert(t, 1, 0) table.insert(t, 3) table.remove(t, 2) return t
local t = {'a', 'bb', 'c', 'dd', 'e'} table.sort(t, function(a, b) return #a < #b end) return t
table.sort({1, 2}, 1)
table.remove(nil)
return {bit.band(12, 10), bit.tohex(-1), bit.lshift(1, 31), math.mod(7, 3), rawget(_G, 'x')}
return redis.sha1hex('abc')
return {redis.LOG_WARNING, redis.REPL_ALL, redis.REDIS_VERSION:sub(1, 4), _VERSION}
""".strip().splitlines()

DOCUMENTS = r"""
{"a": [1, -2.5e3, true, false, null, {}, [], "x"]}
 [ "\"\\\/\b\f\n\r\t", "\u0041\u00e9\u07ff\u0800\u20ac\uffff\ud83d\ude00\u0000" ]
[0x10, +1, 01, 1., 1E2, -0.1, 12345678901234567890]
[1e]
[1,]
[1 2]
[1
{1}
{"a" 1}
{"a": 1 x
{"a": 1,}
"ab
"a\x"
"a\u12"
"a\ud800"
"a\udc00\udc00"
"a\ud800\u0041"
-
+
tru
nul
nan
-Infinity
1 2
:
""".strip().splitlines()


class Connection:
    def __init__(self, address, protocol):
        self.socket = socket.create_connection(address, timeout=10)
        self.send(b"HELLO", b"%d" % protocol)

    def send(self, *words):
        """The reply as it was sent. An ECHO marks where it ends."""
        request = b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in words)
        self.socket.sendall(b"*%d\r\n%bECHO over\r\n" % (len(words), request))
        received, end = b"", b"$4\r\nover\r\n"
        while not received.endswith(end):
            piece = self.socket.recv(65536)
            assert piece
            received += piece
        return received.removesuffix(end)


@pytest.fixture(scope="module")
def connections():
    with redis_servers(1) as servers:
        by_protocol = {protocol: Connection(servers.addresses[0], protocol) for protocol in (2, 3)}
        with by_protocol[2].socket, by_protocol[3].socket:
            if b"redis_version:7.0." not in by_protocol[2].send(b"INFO", b"server"):
                pytest.skip("other versions of Redis word their errors differently")
            yield by_protocol


@pytest.fixture
def compare(sandbox, connections):
    def begin():
        connections[2].send(b"FLUSHALL")
        return lambda words, protocol: connections[protocol].send(*words)

    def compare(source, argument=b"a"):
        for protocol, connection in connections.items():
            begin()
            expected = connection.send(b"EVAL", source, b"1", b"k", argument)
            try:
                reply = sandbox.run(source, [b"k"], [argument], protocol, begin)
            except ScriptRefused as error:
                reply = b"-ERR %b\r\n" % str(error).encode()
            assert reply == expected

    return compare


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_script_has_the_same_reply(compare, script):
    compare(script.replace(" // ", "\n").encode())


@pytest.mark.parametrize("document", DOCUMENTS)
def test_json_is_read_and_written_alike(compare, document):
    compare(b"return cjson.encode(cjson.decode(ARGV[1]))", document.encode())


def test_long_json_is_read_and_written_alike(compare):
    compare(b"return cjson.decode(ARGV[1])", b'"%b\\n"' % (b"x" * 140_000))
    compare(b"return cjson.encode(ARGV[1])", bytes(range(256)) * 9)
