<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><unit>MBITPERSEC</unit></meta>
 <networkStructure>
  <nodes coordinatesType="pixel">
   <node id="Bergen"><coordinates><x>0.5</x><y>7</y></coordinates></node>
   <node id="Oslo"><coordinates><x>1.5</x><y>7</y></coordinates></node>
   <node id="Tromsø"><coordinates><x>2.5</x><y>7</y></coordinates></node>
  </nodes>
  <links>
   <link id="L1"><source>Bergen</source><target>Oslo</target>
    <preInstalledModule><capacity>10000.0</capacity></preInstalledModule></link>
   <link id="L2"><source>Bergen</source><target>Oslo</target>
    <preInstalledModule><capacity>2500.0</capacity></preInstalledModule></link>
   <link id="L3"><source>Oslo</source><target>Tromsø</target>
    <preInstalledModule><capacity>10000.0</capacity></preInstalledModule></link>
   <link id="L4"><source>Tromsø</source><target>Bergen</target>
    <preInstalledModule><capacity>10000.0</capacity></preInstalledModule></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>Bergen</source><target>Oslo</target><routingUnit>2</routingUnit><demandValue>750</demandValue></demand>
  <demand id="D2"><source>Tromsø</source><target>Bergen</target><demandValue>40.0</demandValue></demand>
 </demands>
</network>
