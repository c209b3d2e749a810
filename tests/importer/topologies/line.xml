<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="a"><coordinates><x>0</x><y>0</y></coordinates></node>
   <node id="b"><coordinates><x>9</x><y>0</y></coordinates></node>
   <node id="c"><coordinates><x>18</x><y>0</y></coordinates></node>
  </nodes>
  <links>
   <link id="L1"><source>a</source><target>b</target>
    <preInstalledModule><capacity>40</capacity></preInstalledModule></link>
   <link id="L2"><source>b</source><target>c</target><additionalModules>
    <addModule><capacity>10</capacity></addModule>
    <addModule><capacity>20</capacity></addModule></additionalModules></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>a</source><target>c</target><demandValue>9000</demandValue></demand>
 </demands>
</network>
